"""Paths on a disk or in a bucket, and writes that a kill cannot leave half done."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, TypeVar

from upath import UPath

from rayfree.errors import InputError

PathLike = str | os.PathLike[str] | UPath
T = TypeVar("T")


def locate(path: PathLike) -> UPath:
    """Returns a path or bucket URL as an absolute one; workers do not share the driver's folder."""
    if not isinstance(path, str | os.PathLike | UPath):
        raise InputError(f"a path is needed here, and not a {type(path).__name__}.")
    text = os.fspath(path) if isinstance(path, os.PathLike) else str(path)
    if "://" not in text or text.startswith("file://"):
        return UPath(os.path.abspath(os.path.expanduser(text.removeprefix("file://"))))
    try:
        located = UPath(text.rstrip("/"), use_listings_cache=False)
        located.fs  # noqa: B018 - a missing driver shows only now
    except (ImportError, ValueError) as error:
        raise InputError(f"{text}: cannot open this kind of URL. {error}") from None
    return located


def is_local(path: UPath) -> bool:
    """Says whether a path is on a disk, and not in a bucket."""
    return path.protocol in ("", "file", "local")


def require(path: PathLike) -> UPath:
    """Acts as `locate`, for a path that must exist."""
    located = locate(path)
    if not located.exists():
        raise InputError(f"{path}: no such file or folder.")
    return located


def matching(pattern: UPath) -> list[UPath]:
    """Returns the paths that fit a pattern.

    A part of it that exists as it is written is no pattern, whatever its signs.
    """
    if pattern.exists() or pattern.parent == pattern:
        return [pattern]
    if pattern.name == "**":
        folders = matching(pattern.parent)
        return [
            *folders,
            *(inner for folder in folders for inner in sorted(folder.rglob("*")) if inner.is_dir()),
        ]
    matches = []
    for folder in filter(lambda path: path.is_dir(), matching(pattern.parent)):
        literal = folder / pattern.name
        if literal.exists():
            matches += [literal]
        else:
            matches += [e for e in sorted(folder.iterdir()) if fnmatchcase(e.name, pattern.name)]
    return matches


def make_folder(path: UPath) -> None:
    """Makes a folder with its parents."""
    if is_local(path):  # buckets have no folders
        path.mkdir(parents=True, exist_ok=True)


def plain_path(path: PathLike) -> Path | UPath:
    """Returns a plain `Path` for a disk, which every library takes."""
    return Path(str(locate(path))) if is_local(locate(path)) else locate(path)


def in_threads(action: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """Applies the action in threads, for many small requests to a bucket or a network disk,
    which mostly wait."""
    with ThreadPoolExecutor(32) as pool:
        return list(pool.map(action, items))


def names_in(folder: UPath) -> list[str]:
    """Lists the sorted names in a folder.

    Unlike a pattern, a listing does not care which signs a path has.
    """
    return sorted(entry.name for entry in folder.iterdir()) if folder.is_dir() else []


def files_under(path: UPath) -> list[str]:
    """Lists all files below a path, as paths of its file system.

    fsspec's `rm`, `copy` and `get` would take `[`, `*` and `?` for patterns.
    """
    listing = path.fs.find(path.path, detail=True)
    return [
        name
        for name, about in listing.items()
        if about["type"] != "directory" and not name.endswith("/")
    ]


def remove(path: UPath) -> None:
    """Removes a file, or a folder with all in it, if it is there."""
    if not is_local(path):
        in_threads(path.fs.rm_file, files_under(path))
    elif path.is_dir() and not path.is_symlink():
        shutil.rmtree(str(path))
    else:
        path.unlink(missing_ok=True)


def write_whole(path: UPath, content: bytes) -> None:
    """Write a file so that readers see all of it or none."""
    if not is_local(path):
        path.write_bytes(content)  # an upload appears only once it is complete
        return
    make_folder(path.parent)
    draft = Path(str(path.parent), f".{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        draft.replace(str(path))
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: UPath, content: Any) -> None:
    """Writes a JSON file whole or not at all."""
    write_whole(path, json.dumps(content, indent=1).encode())


def read_json(path: UPath) -> Any:
    """A file that is missing or damaged is bad input."""
    try:
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path} is missing.") from None
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from None


def digest(content: Any) -> str:
    """Returns a short fingerprint of bytes, or of anything that JSON can hold."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:16]


def refuse_to_replace(path: UPath, overwrite: bool) -> None:
    """A file that exists is replaced only on request."""
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another --out, or pass --overwrite.")


def output_file(out: PathLike, suffixes: tuple[str, ...], name_in_folder: str) -> UPath:
    """Returns `out`, if it has one of these suffixes; or a file within it, if it names a folder."""
    path = locate(out)
    path = path / name_in_folder if path.is_dir() or not path.suffix else path
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{out} should end in {' or '.join(suffixes)}.")
    if any(parent.is_file() for parent in path.parents if is_local(path)):
        raise InputError(f"{out} cannot be written: a file stands where a folder is needed.")
    return path
