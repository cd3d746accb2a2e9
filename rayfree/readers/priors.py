"""A user's table of a flux against energy or zenith."""

from __future__ import annotations

import numpy as np
from upath import UPath

from rayfree.errors import InputError
from rayfree.readers.conditions import Given, refuse_unknown_columns, table_of
from rayfree.readers.reading import damage_reported


def read_flux(given: Given, axis: str) -> tuple[np.ndarray, np.ndarray]:
    """The columns `axis` and `flux`, in rising order of the first."""
    table = table_of(given, axis, f"flux by {axis}")
    with damage_reported(UPath(table.name)):
        refuse_unknown_columns(table, (axis, "flux"), f"column of a flux by {axis}")
        at = table.numbers(axis)
        flux = table.numbers("flux")
    faults = {
        "has an empty or infinite cell": ~np.isfinite(at + flux),
        "has a negative flux": flux < 0,
        "has an energy that is not positive": (at <= 0) & (axis == "energy"),
        "has a zenith outside 0 to π. It is in radians": ((at < 0) | (at > 3.15))
        & (axis == "zenith"),
        f"repeats its {axis}": table.frame.assign(at=at).duplicated("at").to_numpy(),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise InputError(f"{table.place(rows.argmax())} {fault}.")
    if len(at) < 2 or not flux.any():
        raise InputError(f"{table.name} needs two rows or more, and some flux.")
    order = np.argsort(at)
    return at[order], flux[order]
