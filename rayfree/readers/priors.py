"""A user's table of a flux against energy or zenith."""

from __future__ import annotations

import numpy as np
from upath import UPath

from rayfree.errors import InputError
from rayfree.readers.conditions import Given, refuse_unknown_columns, table_of
from rayfree.readers.reading import damage_reported

COSINES = ("cos_zenith", "cos_zen", "coszen")


def read_flux(given: Given, axis: str) -> tuple[np.ndarray, np.ndarray]:
    """Returns the columns `axis` and `flux`, in rising order of the first.

    A zenith may be given by its cosine.
    """
    aliases = COSINES if axis == "zenith" else ()
    table = table_of(given, axis, f"flux by {axis}", aliases)
    with damage_reported(UPath(table.name)):
        column = table.first_of(axis, *aliases) or axis
        refuse_unknown_columns(table, (column, "flux"), f"column of a flux by {axis}")
        at = table.numbers(column)
        flux = table.numbers("flux")
    if column in aliases:
        if (astray := abs(at) > 1).any():
            raise InputError(f"{table.place(astray.argmax())} has a {column} outside −1 to 1.")
        at = np.arccos(at)
    faults = {
        "has an empty or infinite cell": ~np.isfinite(at + flux),
        "has a negative flux": flux < 0,
        "has a negative energy": (at < 0) & (axis == "energy"),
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
