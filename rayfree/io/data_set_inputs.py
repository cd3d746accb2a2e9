"""Which output of a data set holds an input's events, whatever that input is called today."""

from __future__ import annotations

from collections.abc import Callable

from upath import UPath

from rayfree.io.result_files import provenance_of
from rayfree.io.storage import digest, read_json, write_json

INDEX = "_inputs"  # a small file for each input, since many jobs add to it at once


def output_for(folder: UPath, content: str, own_name: str, is_taken: Callable[[str], bool]) -> str:
    """Returns the name of the output that an input has or will have.

    That is the one which was made from its `content`, or else the one that it had before it
    changed, or else its `own_name`. A name `is_taken` if it is another input's own.
    """
    by_content = _looked_up(folder, content)
    if by_content and provenance_of(folder / by_content).get("content") != content:
        by_content = None
    for name in (by_content, _looked_up(folder, digest(own_name))):
        if name and not is_taken(name):
            return name
    return own_name


def note_output(folder: UPath, content: str, own_name: str, name: str) -> None:
    """Records what `output_for` needs to find this output again."""
    for key in [content] if name == own_name else [content, digest(own_name)]:
        if _looked_up(folder, key) != name:
            write_json(folder / INDEX / f"{key}.json", name)


def _looked_up(folder: UPath, key: str) -> str | None:
    entry = folder / INDEX / f"{key}.json"
    return read_json(entry) if entry.exists() else None
