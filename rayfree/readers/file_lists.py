"""Which files a command means: patterns and lists of them, and a shard's share of those."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from upath import UPath

from rayfree.errors import InputError
from rayfree.io.contents import quick_digest
from rayfree.io.storage import digest, is_local, locate, matching, require
from rayfree.io.text import read_text

_WILDCARD = re.compile(r"[*?\[]")
_LIST_SUFFIXES = (".txt", ".list", ".lst")
MAX_LIST_BYTES = 1 << 28


class Listed(NamedTuple):
    """Files, each once, and the folder that they share."""

    files: list[UPath]
    root: str


def listed(names: Sequence[str]) -> Listed:
    """Finds the files from paths, patterns, and lists of those.

    A path that is not there stays, to fail alone.
    """
    files: list[UPath] = []
    folders = []
    for name in names:
        for entry in _entries_of(name):
            path = locate(entry)
            matches = [path]
            folder = path.parent
            if _WILDCARD.search(str(path)) and not path.exists():
                matches = matching(path)
                while _WILDCARD.search(str(folder)) and not folder.exists():
                    folder = folder.parent
            if not matches:
                raise InputError(f"{entry}: no file matches.")
            files += matches
            folders.append(str(folder).rstrip("/") + "/")
    if not files:
        raise InputError(f"{', '.join(names) or 'the list'} names no file.")
    if not any(file.exists() for file in files):
        require(files[0])
    levels = zip(*(folder.split("/") for folder in folders), strict=False)
    common = takewhile(lambda names: len(set(names)) == 1, levels)
    root = "/".join(names[0] for names in common).removesuffix("/")
    return Listed(list(dict.fromkeys(files)), root or "/")


def expand(names: Sequence[str]) -> list[UPath]:
    """Acts as `listed`, for a command that needs every file, and each only once."""
    paths: list[UPath] = []
    for entry in (entry for name in names for entry in _entries_of(name)):
        path = locate(entry)
        if path.exists() or not _WILDCARD.search(entry):
            paths.append(require(entry))
        elif matches := matching(path):
            paths += matches
        else:
            raise InputError(f"{entry}: no file matches.")
    if names and not paths:
        raise InputError(f"{', '.join(names)} names no file.")
    seen: dict[UPath, UPath] = {}
    for path in paths:
        target = path.resolve() if is_local(path) else path
        if target in seen:
            again = "" if seen[target] == path else f", once as {seen[target]}"
            raise InputError(f"{path} is named twice{again}.")
        seen[target] = path
    return paths


def has_pattern(names: Sequence[str]) -> bool:
    """Says whether a pattern, and not the user, puts some of these files in their order."""
    return any(_WILDCARD.search(name) and not locate(name).exists() for name in names)


def _entries_of(name: str) -> list[str]:
    """Returns the lines of a list, which is `@FILE` or a text file of paths; or else the name
    itself.
    """
    is_marked = name.startswith("@") and not locate(name).exists()
    path = require(name[1:]) if is_marked else locate(name)
    if not (is_marked or (path.suffix.lower() in _LIST_SUFFIXES and path.is_file())):
        return [name]
    lines = (line.strip().strip("\"'") for line in read_text(path, MAX_LIST_BYTES).splitlines())
    entries = [line for line in lines if line and not line.startswith("#")]
    # Relative paths count from the current folder, as `find` prints them, or else from the list's.
    for folder in (locate("."), path.parent):
        placed = [_path_of_entry(entry, folder) for entry in entries]
        if any(map(_names_a_file, placed[:20])):
            return placed
    return entries if is_marked else [name]  # a table of hits may be a .txt too


def _path_of_entry(entry: str, folder: UPath) -> str:
    is_absolute = "://" in entry or entry.startswith(("/", "~"))
    return entry if is_absolute else str(folder / entry)


def _names_a_file(entry: str) -> bool:
    try:
        return any(path.exists() for path in matching(locate(entry)))
    except (OSError, ValueError):  # such as a line that is too long for a path
        return False


@dataclass(frozen=True)
class Shard:
    """One of `count` shares of the files."""

    number: int
    count: int

    @classmethod
    def of(cls, text: str | tuple[int, int] | None) -> Shard:
        """Makes a shard from `I/N`.

        Shard N is shard 0, so that a batch system may count from 0 or from 1.
        """
        if isinstance(text, tuple):
            text = "/".join(map(str, text))
        match = re.fullmatch(
            r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", "0/1" if text is None else str(text)
        )
        if not match or not int(match[1]) <= int(match[2]) > 0:
            raise InputError(f'--shard is "{text}", and should be I/N, with I from 0 to N − 1.')
        return cls(int(match[1]) % int(match[2]), int(match[2]))

    def has(self, file: str) -> bool:
        """It goes by the file's content, so that no other file or name can move it."""
        if self.count == 1:
            return True
        try:
            key = quick_digest(locate(file))
        except OSError:  # one shard reports that it cannot be read
            key = digest(locate(file).name)
        return int(key, 16) % self.count == self.number
