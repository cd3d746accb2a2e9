"""Changing a job's keys by their dotted names."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping
from typing import Any

from rayfree.errors import InputError

# The keys under these are the user's own names, such as a column or a kind of sensor.
USERS_NAMES = ("map", "kind_efficiency", "conditions", "exclusions", "spectrum", "zenith_flux")
# The keys under these are a plugin's settings, and any below those are the user's names.
PLUGIN_SETTINGS = ("options",)


def plain_key(key: Any) -> str:
    """Returns a setting's name, however it is typed."""
    return re.sub(r"[ -]+", "_", str(key).strip().lower())


def path_of(key: str) -> list[str]:
    """Returns the steps of a dotted name.

    A user's own name is one step, dots and all, and keeps its case.
    """
    steps: list[str] = []
    rest = key.strip()
    while rest:
        if steps and steps[-1] in USERS_NAMES:
            return [*steps, rest]
        step, _, rest = rest.partition(".")
        is_users = any(parent in PLUGIN_SETTINGS for parent in steps[:-1])
        steps.append(step.strip() if is_users else plain_key(step))
    return steps or [""]


def paths_in(overrides: Mapping[str, Any]) -> list[list[str]]:
    """Returns the path of every key that they set. A key `a.b,c.d` sets both."""
    return [path_of(key) for keys in overrides for key in keys.split(",")]


def with_overrides(values: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a copy of a job's values, with these in place of its own."""
    values = copy.deepcopy(values)
    for keys, value in overrides.items():
        for *parents, last in paths_in({keys: value}):
            section = values
            for parent in parents:
                if section.get(parent) is None:
                    section[parent] = {}
                section = section[parent]
                if not isinstance(section, dict):
                    raise InputError(f"{keys} cannot be set: {parent} has no settings under it.")
            for twin in [name for name in section if name != last and name.lower() == last.lower()]:
                del section[twin]
            section[last] = copy.deepcopy(value)
    return values
