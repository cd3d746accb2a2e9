"""Errors of particles in a tank, as water Cherenkov experiments give them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rayfree.analysis.results import Results
from rayfree.parameters.angles import ANGLES, travel_direction
from rayfree.parameters.momentum import masses_of, momentum, of_each

NEEDED = {"x", "y", "z", *ANGLES, "energy"}
AXES = {  # what errors are shown against, with a factor from the file's unit
    "true_momentum": ("true momentum [MeV/c]", 1000),
    "true_wall_distance": ("true distance to the wall [m]", 1),
    "true_wall_ahead": ("true distance ahead to the wall [m]", 1),
}


def errors_by_event(results: Results) -> pd.DataFrame | None:
    """Returns each event's errors, its true and likeliest class, and those `AXES` that are known.

    It is None unless the classes are particles, and their truth is known.
    """
    classes = results.about.get("classes")
    masses = masses_of(classes["names"]) if classes else None
    if masses is None or not classes or not set(results.known) >= NEEDED:
        return None
    column = classes["column"]
    if f"true_{column}" not in results.rows:
        return None
    rows = results.resampled().rows.dropna(subset=[column, f"true_{column}", "true_energy"])
    miss = np.column_stack([rows[axis] - rows[f"true_{axis}"] for axis in "xyz"])
    way, true_way = (
        travel_direction(rows[f"{prefix}azimuth"], rows[f"{prefix}zenith"])
        for prefix in ("", "true_")
    )
    along = (miss * true_way).sum(axis=1)
    # The true mass serves for both, so that a mistaken class is counted only once.
    mass = of_each(masses, rows[f"true_{column}"].to_numpy(float))
    true_momentum = momentum(rows["true_energy"].to_numpy(), mass)
    names = np.array(classes["names"])
    errors = {
        "vertex [cm]": 100 * np.linalg.norm(miss, axis=1),
        "along the track [cm]": 100 * abs(along),
        "across the track [cm]": 100 * np.linalg.norm(miss - along[:, None] * true_way, axis=1),
        "direction [deg]": np.degrees(np.arccos((way * true_way).sum(axis=1).clip(-1, 1))),
        "momentum [%]": 100 * abs(momentum(rows["energy"].to_numpy(), mass) / true_momentum - 1),
        "true_class": names[rows[f"true_{column}"].to_numpy(int)],
        "class": names[rows[column].to_numpy(int)],
    }
    axes = {name: rows[name].to_numpy() for name in AXES if name in rows}
    return pd.DataFrame(errors | axes | {"true_momentum": true_momentum})
