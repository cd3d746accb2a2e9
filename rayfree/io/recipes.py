"""Comparing recipes: the records of all that decided an output's content."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any


def changes_between(made: Mapping[str, Any], asked: Mapping[str, Any]) -> list[str]:
    """Returns a line for each way in which the recipe that is asked for differs from an output's
    own.
    """
    return [
        f"{key} was {_shown(old)}, is now {_shown(new)}"
        for key, old, new in _side_by_side(made, asked)
        if old != new
    ]


def _side_by_side(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        yield key.removeprefix("."), old, new
        return
    for name in dict.fromkeys([*old, *new]):
        yield from _side_by_side(old.get(name), new.get(name), f"{key}.{name}")


def _shown(value: Any) -> str:
    return "left out" if value is None else str(value)[:80]
