"""Reading job files and overrides, with errors that name the key."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from upath import UPath

from rayfree.config.job import Distribution, Job
from rayfree.config.overrides import (
    PLUGIN_SETTINGS,
    USERS_NAMES,
    path_of,
    paths_in,
    plain_key,
    with_overrides,
)
from rayfree.errors import InputError, suggestion
from rayfree.io.storage import PathLike, locate
from rayfree.io.text import read_text
from rayfree.settings import Settings, section_type, validated

MAX_JOB_BYTES = 1 << 20
MAX_VALUES = 200_000
_PATH_KEYS = {
    "simulate": ("conditions",),
    "reconstruct": ("conditions", "exclusions", "spectrum", "zenith_flux"),
    "design": ("model",),
    "start": ("file",),
    "detector": ("file",),
    "inputs": ("files", "geometry", "truth", "select"),
}

Overrides = Mapping[str, Any] | Sequence[str]
AnyJob = PathLike | Mapping[str, Any] | Job


def recipes() -> dict[str, Path]:
    """Returns the jobs that ship with rayfree, by name."""
    package = Path(__file__).parents[1]
    # A wheel, or a checkout.
    folder = package / "jobs" if (package / "jobs").is_dir() else package.parent / "jobs"
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def job_file(job: PathLike) -> UPath:
    """Returns a file as it is named, or else the recipe of that name."""
    path = locate(job)
    name = re.sub(r"^jobs/|\.yaml$", "", str(job))
    if path.is_file():
        return path
    if name in recipes():
        return locate(recipes()[name])
    raise InputError(f"{job}: no such job file, and no such recipe. {suggestion(name, recipes())}")


def load_job(job: AnyJob, overrides: Overrides = ()) -> Job:
    """Loads a job from a file, a recipe's name, or a mapping.

    Relative paths in a file count from its folder.
    """
    if isinstance(job, Job):
        where = job.name
        values = job.model_dump(mode="json", exclude_unset=True)
    elif isinstance(job, Mapping):
        where = "the job"
        values = _plain_keys(job, "the job", [MAX_VALUES])
    elif str(job).startswith("{"):  # how `submit` ships a job
        where = "the job"
        values = _parse(str(job), "the job")
    else:
        path = job_file(job)
        where = str(job)
        values = {"name": path.stem, **_read(path, str(job))}
        _anchor(values, path.parent)
    values = with_overrides(values, parsed(overrides))
    loaded = _validated(values, where)
    for keys, choices in loaded.sweep.over.items() if loaded.sweep else ():
        ends = (choices.low, choices.high) if isinstance(choices, Distribution) else choices
        for value in ends:
            trial = with_overrides({**values, "sweep": None}, {keys: value})
            _validated(trial, f"{where}, in its sweep")
    return loaded


def parsed(overrides: Overrides) -> Mapping[str, Any]:
    """Returns a mapping from `a.b`, whether they are given so or as texts `a.b=value`."""
    if isinstance(overrides, Mapping):
        return overrides
    texts = assignments(overrides, "--set")
    return {key: _parse(texts[key], f"--set {key}", path_of(key.split(",")[0])) for key in texts}


def _validated(values: dict[str, Any], where: str) -> Job:
    _anchor(values, locate("."))
    if "simulate" in values and values["simulate"] is None and not values.get("inputs"):
        values["simulate"] = {}  # the bare heading asks for the defaults
    return validated(Job, values, where)


def assignments(texts: Sequence[str], flag: str) -> dict[str, str]:
    """Returns NAME=VALUE texts as a mapping; `flag` is for the error."""
    for text in [texts] if isinstance(texts, str) else texts:
        if "=" not in text.strip("="):
            raise InputError(f'{flag} takes NAME=VALUE, not "{text}".')
    pairs = (text.split("=", 1) for text in ([texts] if isinstance(texts, str) else texts))
    return {name.strip(): value.strip() for name, value in pairs}


class _Loader(yaml.SafeLoader):
    def construct_decimal(self, node: Any) -> int:
        return int(node.value) if node.value.isdigit() else self.construct_yaml_int(node)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value).lower() in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is there a second time", problem_mark=key.start_mark
                )
            seen.add(str(key.value).lower())
        return super().construct_mapping(node, deep)


# YAML 1.1 takes 1e-4 for text, and 010 for eight.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789"
)
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def _parse(text: str, where: str, parents: Sequence[str] = ()) -> Any:
    """`parents` are the keys that the text stands under."""
    try:
        return _plain_keys(yaml.load(text, _Loader), where, [MAX_VALUES], parents)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{where}{line}: {error.problem or 'cannot be read as YAML'}.") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{where}: cannot be read as YAML.") from None


def _read(path: UPath, where: str) -> dict[str, Any]:
    if path.stat().st_size > MAX_JOB_BYTES:
        raise InputError(f"{where} is over 1 MiB, so it is no job file.")
    text = read_text(path, MAX_JOB_BYTES)
    # One level of this file's indentation.
    tab = min(re.findall(r"(?m)^ +(?=[^\s#])", text), default="  ")
    text = (
        re.sub(r"(?m)^```.*$", "", text)
        .replace("\t", tab)
        .replace("\x1a", "")
        .translate(str.maketrans("“”‘’−", "\"\"''-"))
    )
    values = _parse(_without_title(text, where), where)
    if not isinstance(values, dict):
        raise InputError(
            f"{where} holds no settings. `rayfree init NAME` writes a job file to start from."
        )
    return values


def _without_title(text: str, where: str) -> str:
    """A first line with no colon is a title, unless it is a setting that was typed without one."""
    title = re.match(r"(\s*)([^\W\d][^:\n]*)\n(?=\s*[#\w])", text)
    if not title:
        return text
    line = title[2].split("#")[0].strip()
    key = re.split(r"[\s=.]", line)[0]
    is_assignment = re.fullmatch(r"[\w.-]+\s*=\s*\S+", line)
    # "Detector study" is a title, and "estimator posterior" or "Seed 5" is not.
    value = r"\S+" if key.islower() else r"\d+"
    sets_known_key = key.lower() in _every_key(Job) and re.match(rf"[\w.]+(\s*=|\s+{value}$)", line)
    is_bare_section = line in Job.model_fields
    if is_assignment or sets_known_key or is_bare_section:
        number = title[1].count("\n") + 1
        raise InputError(f'{where}, line {number}: "{line}" should be written as `key: value`.')
    return title[1] + "\n" + text[title.end() :]


def _every_key(section: type[Settings]) -> set[str]:
    """Returns the names of a section's settings, and of those in the sections below it."""
    keys = set(section.model_fields)
    for field in section.model_fields.values():
        if inner := section_type(field.annotation):
            keys |= _every_key(inner)
    return keys


def _plain_keys(value: Any, where: str, budget: list[int], parents: Sequence[str] = ()) -> Any:
    """Returns the value with settings' names in their one spelling.

    Users' own names stay as they are.
    """
    budget[0] -= 1
    if budget[0] < 0:
        raise InputError(f"{where} has over {MAX_VALUES:,} values.")
    if isinstance(value, list | tuple):
        return [_plain_keys(item, where, budget, parents) for item in value]
    if not isinstance(value, Mapping):
        return value
    parent = parents[-1] if parents else ""
    plain = {}
    for key, inner in value.items():
        name = plain_key(key)
        steps = [*parents, name]
        if parent in USERS_NAMES or set(parents[:-1]) & set(PLUGIN_SETTINGS):
            name = str(key).strip()
        elif parent == "over":
            name = ",".join(".".join(path) for path in paths_in({str(key): inner}))
            steps = path_of(name.split(",")[0])
        plain[name] = _plain_keys(inner, where, budget, steps)
    return plain


def _anchor(values: dict[str, Any], folder: UPath) -> None:
    def absolute(path: Any) -> Any:
        if isinstance(path, list):
            return [absolute(item) for item in path]
        if not isinstance(path, str | os.PathLike | UPath):
            return path
        path = os.fspath(path) if isinstance(path, os.PathLike) else path
        is_absolute = "://" in str(path) or str(path).startswith(("/", "~"))
        return str(locate(path) if is_absolute else folder / str(path))

    for name, keys in _PATH_KEYS.items():
        for parent in (values, values.get("test"), values.get("design")):
            section = parent.get(name) if isinstance(parent, dict) else None
            if isinstance(section, dict):
                section |= {key: absolute(section[key]) for key in keys if key in section}
    over = values["sweep"].get("over") if isinstance(values.get("sweep"), dict) else None
    if isinstance(over, dict):
        over |= {
            key: absolute(over[key])
            for key in over
            if key.endswith((".file", ".files", ".geometry", ".truth"))
        }
