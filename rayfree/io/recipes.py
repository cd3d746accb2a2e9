"""Comparing recipes: the records of all that decided an output's content."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

AUTO = "auto"
# Release 0.1.0 had no `auto`. For a key that a job left out, it wrote these values.
WRITTEN_FOR_AUTO = {
    "train.formulation": "per_sensor",
    "train.hitnet.depth": 3,
    "train.hitnet.width": 32,
    "train.chargenet.depth": 3,
    "train.chargenet.width": 32,
    "train.chargenet.loss": "poisson",
    "train.features.absolute": False,
    "train.features.light_speed": 0.2308,
    "train.features.softening": 0.1,
    "train.learning_rate": 5e-3,
    "reconstruct.effective_samples": 250,
    "reconstruct.prior": "training",
    "units.direction": "came_from",
}
NOT_IN_FIRST_RELEASE = ("inputs", "contents")


def changes_since(
    label: Mapping[str, Any], recipe: Mapping[str, Any], resolved: Mapping[str, Any]
) -> list[str]:
    """A line for each way in which `recipe` asks for something else than a labelled output holds.

    Asking for the very value that the data chose, as `resolved` has it, is no change.
    """
    had_no_auto = label["rayfree_version"] == "0.1.0"
    changes = []
    for key, old, new in _side_by_side(label["recipe"], recipe):
        if had_no_auto and old is None and key in NOT_IN_FIRST_RELEASE:
            continue
        if new not in (AUTO, None) and key in resolved:
            old = resolved[key]
        elif new == AUTO and had_no_auto and old in (None, _written_for_auto(key)):
            old = AUTO
        if old != new:
            changes.append(f"{key} was {_shown(old)}, is now {_shown(new)}")
    return changes


def _written_for_auto(key: str) -> Any:
    return next((value for end, value in WRITTEN_FOR_AUTO.items() if key.endswith(end)), None)


def _side_by_side(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        yield key.removeprefix("."), old, new
        return
    for name in dict.fromkeys([*old, *new]):
        yield from _side_by_side(old.get(name), new.get(name), f"{key}.{name}")


def _shown(value: Any) -> str:
    return "left out" if value is None else str(value)[:80]
