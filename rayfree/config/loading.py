"""Reading job files and overrides, with errors that name the key."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from upath import UPath

from rayfree.config.job import Distribution, Job
from rayfree.errors import InputError, suggestion
from rayfree.io.storage import PathLike, locate
from rayfree.io.text import read_text
from rayfree.settings import validated

MAX_JOB_BYTES, MAX_VALUES = 1 << 20, 200_000
_CASE_MATTERS = ("map", "kind_efficiency")
_PATH_KEYS = {
    "simulate": ("conditions",),
    "reconstruct": ("conditions",),
    "design": ("model",),
    "start": ("file",),
    "detector": ("file",),
    "inputs": ("files", "geometry", "truth", "select"),
}

Overrides = Mapping[str, Any] | Sequence[str]
AnyJob = PathLike | Mapping[str, Any] | Job


def recipes() -> dict[str, Path]:
    """The jobs that ship with rayfree, by name."""
    package = Path(__file__).parents[1]
    folder = package / "jobs" if (package / "jobs").is_dir() else package.parent / "jobs"  # a wheel, or a checkout
    return {file.stem: file for file in sorted(folder.glob("*.yaml"))}


def job_file(job: PathLike) -> UPath:
    """A file as it is named, or else the recipe of that name."""
    path, name = locate(job), re.sub(r"^jobs/|\.yaml$", "", str(job))
    if path.is_file():
        return path
    if name in recipes():
        return locate(recipes()[name])
    raise InputError(f"{job}: no such job file, and no such recipe. {suggestion(name, recipes())}")


def load_job(job: AnyJob, overrides: Overrides = ()) -> Job:
    """From a file, a recipe's name, or a mapping. Relative paths in a file count from its folder."""
    if isinstance(job, Job):
        where, values = job.name, job.model_dump(mode="json", exclude_unset=True)
    elif isinstance(job, Mapping):
        where, values = "the job", _plain_keys(job, "the job", [MAX_VALUES])
    elif str(job).startswith("{"):  # how `submit` ships a job
        where, values = "the job", _parse(str(job), "the job")
    else:
        path = job_file(job)
        where, values = str(job), {"name": path.stem, **_read(path, str(job))}
        _anchor(values, path.parent)
    values = with_overrides(values, overrides)
    _anchor(values, locate("."))
    for section in ("simulate",):  # the bare heading asks for the defaults
        if section in values and values[section] is None and not values.get("inputs"):
            values[section] = {}
    loaded = validated(Job, values, where)
    for keys, choices in loaded.sweep.over.items() if loaded.sweep else ():
        ends = (choices.low, choices.high) if isinstance(choices, Distribution) else choices
        for value in ends:
            validated(Job, with_overrides({**values, "sweep": None}, {keys: value}), f"{where}, in its sweep")
    return loaded


def with_overrides(values: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    """`a.b=value` texts, or a mapping from `a.b`. A key `a.b,c.d` sets both."""
    values = copy.deepcopy(values)
    if not isinstance(overrides, Mapping):
        overrides = {key: _parse(text, f"--set {key}") for key, text in assignments(overrides, "--set").items()}
    for keys, value in overrides.items():
        for key in keys.split(","):
            *parents, last = key.strip().lower().replace("-", "_").split(".")
            section = values
            for parent in parents:
                if section.get(parent) is None:
                    section[parent] = {}
                section = section[parent]
                if not isinstance(section, dict):
                    raise InputError(f"{key} cannot be set: {parent} has no settings under it.")
            section[last] = copy.deepcopy(value)
    return values


def assignments(texts: Sequence[str], flag: str) -> dict[str, str]:
    """NAME=VALUE texts as a mapping; `flag` is for the error."""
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
                raise yaml.MarkedYAMLError(problem=f"{key.value} is there a second time", problem_mark=key.start_mark)
            seen.add(str(key.value).lower())
        return super().construct_mapping(node, deep)


# YAML 1.1 takes 1e-4 for text, and 010 for eight.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+\.?\d*[eE][-+]?\d+$"), "-+0123456789")
_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def _parse(text: str, where: str) -> Any:
    try:
        return _plain_keys(yaml.load(text, _Loader), where, [MAX_VALUES])
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{where}{line}: {getattr(error, 'problem', None) or 'cannot be read as YAML'}.") from None


def _read(path: UPath, where: str) -> dict[str, Any]:
    if path.stat().st_size > MAX_JOB_BYTES:
        raise InputError(f"{where} is over 1 MiB, so it is no job file.")
    text = read_text(path, MAX_JOB_BYTES)
    tab = min(re.findall(r"(?m)^ +(?=[^\s#])", text), default="  ")  # one level of this file's indentation
    text = (
        re.sub(r"(?m)^```.*$", "", text)
        .replace("\t", tab)
        .replace("\x1a", "")
        .translate(str.maketrans("“”‘’−", "\"\"''-"))
    )
    text = re.sub(r"\A(\s*)[^\W\d][^:\n]*\n(?=\s*[#\w])", r"\1\n", text)  # a title line
    values = _parse(text, where)
    if not isinstance(values, dict):
        raise InputError(f"{where} holds no settings. `rayfree init NAME` writes a job file to start from.")
    return values


def _plain_keys(value: Any, where: str, budget: list[int], keep_case: bool = False) -> Any:
    budget[0] -= 1
    if budget[0] < 0:
        raise InputError(f"{where} has over {MAX_VALUES:,} values.")
    if isinstance(value, Mapping):
        keys = {
            key: str(key).strip() if keep_case else re.sub(r"(?<!,)[ -]+", "_", str(key).strip().lower())
            for key in value
        }
        return {name: _plain_keys(value[key], where, budget, name in _CASE_MATTERS) for key, name in keys.items()}
    return [_plain_keys(item, where, budget) for item in value] if isinstance(value, list | tuple) else value


def _anchor(values: dict[str, Any], folder: UPath) -> None:
    def absolute(path: Any) -> Any:
        if isinstance(path, list):
            return [absolute(item) for item in path]
        if not isinstance(path, str | Path | UPath):
            return path
        return str(locate(path) if "://" in str(path) or str(path).startswith(("/", "~")) else folder / str(path))

    for name, keys in _PATH_KEYS.items():
        for parent in (values, values.get("test"), values.get("design")):
            section = parent.get(name) if isinstance(parent, dict) else None
            if isinstance(section, dict):
                section |= {key: absolute(section[key]) for key in keys if key in section}
    over = values["sweep"].get("over") if isinstance(values.get("sweep"), dict) else None
    if isinstance(over, dict):
        over |= {key: absolute(over[key]) for key in over if key.endswith((".file", ".files", ".geometry", ".truth"))}
