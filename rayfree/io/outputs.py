"""Output folders: built beside their place, resumed if cut short, and moved in when whole."""

import json
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

from upath import UPath

from rayfree.errors import InputError
from rayfree.io.locks import locked
from rayfree.io.recipes import changes_between
from rayfree.io.storage import (
    PathLike,
    digest,
    files_under,
    in_threads,
    is_local,
    locate,
    read_json,
    remove,
    require,
    write_json,
)
from rayfree.version import __version__

LABEL = "_rayfree.json"
FORMAT_VERSIONS = {
    "event store": 1,
    "model": 6,
    "results": 4,
    "data set": 1,
    "run": 1,
    "validation": 2,
    "sweep": 1,
    "design": 1,
}


def kind_of(path: UPath) -> str | None:
    """Says which of our folders this is, if any."""
    if path.is_dir() and (path / LABEL).exists():
        return read_json(path / LABEL).get("kind")
    return None


def unfinished_work(path: UPath) -> UPath | None:
    """Returns the work folder of an output that is not in its place yet."""
    work = _beside(path, "partial")
    return work if not path.exists() and kind_of(work) else None


def read_label(path: PathLike, kind: str) -> dict[str, Any]:
    """Returns the format version of a finished folder, and how it was made."""
    if not locate(path).exists() and _beside(locate(path), "partial").exists():
        raise InputError(f"{path} is not finished. Run the command that makes it again.")
    folder = require(path)
    actual_kind = kind_of(folder)
    if actual_kind != kind:
        raise InputError(
            f"{path} is not a rayfree {kind}"
            + (f": it holds a {actual_kind}." if actual_kind else ".")
        )
    label = read_json(folder / LABEL)
    if label["format_version"] > FORMAT_VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format {label['format_version']}, written by rayfree "
            f"{label['rayfree_version']}. This is rayfree {__version__}, which reads up to format "
            f"{FORMAT_VERSIONS[kind]}: upgrade it."
        )
    return label


Overwrite = bool | str  # or the token of a command that has begun to replace several outputs


@dataclass
class Output:
    """A claimed folder."""

    path: UPath
    work: UPath  # where to write; what an earlier, broken run finished is still there
    done: bool
    overwrite: Overwrite = False  # for the outputs within this one
    resumed: bool = False  # an overwrite that was cut short goes on
    mends: bool = False  # `path` has this very output, less some files


@contextmanager
def claim(
    out: PathLike,
    kind: str,
    recipe: dict[str, Any],
    overwrite: Overwrite = False,
    wait: bool = False,
    settings: Any = None,
    is_whole: Callable[[UPath], bool] = lambda _: True,
) -> Iterator[Output]:
    """Hold `out` for one command. `recipe` is everything that decides the content.

    The work folder replaces `out` when the block ends without an error. A folder of other outputs,
    each of which is claimed in turn, is built in place. An overwrite that was cut short goes on if
    its recipe and `settings` come again. A finished output that fails `is_whole` is made again.
    """
    path = locate(out)
    recipe = json.loads(json.dumps(recipe))
    in_place = kind in ("run", "validation", "sweep", "design")
    work = path if in_place else _beside(path, "partial")
    with locked(path, wait):
        earlier = _token_of(work, kind, recipe)
        mark = digest(settings)
        resumed = bool(earlier) and (
            earlier == overwrite if isinstance(overwrite, str) else earlier.startswith(mark)
        )
        if resumed:
            token = earlier
        elif isinstance(overwrite, str):
            token = overwrite
        else:
            token = mark + uuid.uuid4().hex if overwrite else ""
        replaced = bool(token) and not in_place and _token_of(path, kind, recipe) == token
        finished = replaced or (_matches(path, kind, recipe, bool(token)) and not in_place)
        if finished and is_whole(path):
            yield Output(path, path, done=True)
            return
        if not in_place and not resumed and not _matches(work, kind, recipe, bool(token)):
            remove(work)
        label = {
            "kind": kind,
            "format_version": FORMAT_VERSIONS[kind],
            "rayfree_version": __version__,
            "recipe": recipe,
        }
        write_json(work / LABEL, label | ({"overwrite": token} if token else {}))
        try:
            yield Output(path, work, False, token or False, resumed, mends=finished)
        except BaseException as error:
            nothing_done = all(
                entry.name == LABEL or entry.name.endswith((".log", ".lock"))
                for entry in work.iterdir()
            )
            if nothing_done or (isinstance(error, InputError) and kind == "event store"):
                remove(work)
            raise
        if in_place:
            write_json(work / LABEL, label)
        else:
            _move_in(work, path)


def _token_of(path: UPath, kind: str, recipe: dict[str, Any]) -> str:
    """Returns the token of the overwrite that began this output, if it has this recipe."""
    label = read_json(path / LABEL) if kind_of(path) == kind else {}
    return label.get("overwrite", "") if label.get("recipe") == recipe else ""


def _beside(path: UPath, suffix: str) -> UPath:
    return path.parent / f"{path.name}.{suffix}"


def is_trace(entry: UPath) -> bool:
    """Returns what a command leaves before it has claimed a folder: Ray's log, or a draft of the
    label.
    """
    return fnmatchcase(entry.name, "ray*.log") or entry.name.startswith(f".{LABEL}")


def _matches(
    path: UPath,
    kind: str,
    recipe: dict[str, Any],
    overwrite: bool,
) -> bool:
    """Says whether to keep what is at `path`. Refuses where going on would lose something."""
    if not path.exists() or (path.is_dir() and all(map(is_trace, path.iterdir()))):
        return False
    if not is_local(path) and not kind_of(path) and not files_under(path):
        return False  # some servers keep a folder whose files are all gone
    if not is_local(path) and not kind_of(path) and kind_of(_beside(path, "partial")) == kind:
        return False  # a command died while it copied the work folder here
    if kind_of(path) != kind:
        raise InputError(
            f"{path} exists and is not a rayfree {kind}, so it is left alone. Choose another --out."
        )
    if overwrite:
        return False
    changes = changes_between(read_label(path, kind)["recipe"], recipe)
    if changes:
        raise InputError(
            f"{path} was made from other inputs or settings: {'; '.join(changes[:8])}. "
            "Choose another --out, or pass --overwrite."
        )
    return True


def _move_in(work: UPath, path: UPath) -> None:
    if is_local(path):
        replaced = _beside(path, "replaced")
        if kind_of(replaced):
            remove(replaced)
        if path.exists():
            path.rename(replaced)
            work.rename(path)
            remove(replaced)
        else:
            work.rename(path)
        return

    # A bucket cannot rename. The label goes last, and nothing of ours opens without it.
    def copy(name: str) -> None:
        work.fs.cp_file(name, path.path + name.removeprefix(work.path))

    remove(path / LABEL)
    remove(path)
    in_threads(copy, [name for name in files_under(work) if name != f"{work.path}/{LABEL}"])
    copy(f"{work.path}/{LABEL}")
    remove(work)


@contextmanager
def discard(path: UPath) -> Iterator[None]:
    """Hold a scratch output of ours for the length of the block, then delete it."""
    with locked(_beside(path, "use"), wait=False):
        try:
            yield
        finally:
            if kind_of(path):
                remove(path)
