"""Where in the detector a model's light differs from the events'."""

from __future__ import annotations

import numpy as np

from rayfree.analysis.light import LightCheck
from rayfree.plots.page import Section
from rayfree.plots.style import colour, panels

AXES = {
    "distance": "distance from the vertex [m]",
    "depth": "sensor's z [m]",
    "sensor": "sensor's row",
}
SHOWN_SENSORS = 300
WORST = 10
FAR_OFF = 4.0


def light_section(check: LightCheck, sensor_ids: np.ndarray) -> Section:
    """Shows the check of the light, with a table of the sensors that are furthest off."""
    kinds = [
        ("charge, observed ÷ expected", check.charge, 1),
        ("delay, observed − expected [ns]", check.delay, 0),
    ]
    kinds = [kind for kind in kinds if kind[1]]
    figure, axes = panels(3 * len(kinds), 3)
    worst = []
    for row, (label, profiles, right) in enumerate(kinds):
        for axis, (name, profile) in zip(axes[3 * row :], profiles.items(), strict=False):
            shown = np.argsort(profile.error)[:SHOWN_SENSORS]
            axis.axhline(right, color="0.5")
            style = {"fmt": "o", "markersize": 3, "elinewidth": 0.5, "color": colour(0)}
            axis.errorbar(profile.at[shown], profile.value[shown], profile.error[shown], **style)
            axis.set_xlabel(AXES[name])
            axis.set_ylabel(label, fontsize=9)
        each = profiles["sensor"]
        # The root of a count is near enough to normal, even where few are expected.
        pulls = (2 * (np.sqrt(each.value) - 1) if right else each.value) / each.error
        for n in np.flatnonzero(abs(pulls) > FAR_OFF):
            cells = [
                str(sensor_ids[round(each.at[n])]),
                label,
                f"{each.value[n]:.3g} ± {each.error[n]:.2g}",
            ]
            worst.append((-abs(pulls[n]), cells))
    if worst:
        table = [["sensor", "what is off", "by"], *(cells for _, cells in sorted(worst)[:WORST])]
    else:
        table = []
    text = (
        "At the true parameters of events that were not trained on. A right model lies on the grey "
        f"lines. Bars take hits to be independent. Of the sensors, the {SHOWN_SENSORS} with the "
        f"most light are drawn."
    )
    return Section("Observed against expected light", text, figure, table)
