"""The sort of hits that a model was trained on. Those of another sort would be misread."""

from __future__ import annotations

import re
from typing import Literal

import numpy as np

from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.settings import Settings

LEAST_HITS = 100  # that must show a form
FORMS = {
    "one": "one hit for all of a sensor's photons",
    "several": "a hit for each photon or pulse",
}


class HitSort(Settings):
    """Either part is empty where the events do not tell."""

    form: Literal["", "one", "several"] = ""
    name: Literal["", "triggered", "digitised"] = ""  # as the import was asked for them

    @classmethod
    def of(cls, events: Events, asked: str | None = None) -> HitSort:
        name = re.sub(r"^digit(i[sz]ed)?$", "digitised", (asked or "").strip().lower())
        values = {"name": name if name in ("triggered", "digitised") else "", "form": _form(events)}
        return cls.model_validate(values)

    def check(self, other: HitSort, where: str) -> None:
        """Refuses the `other` events' hits, if both are known and differ."""
        for ours, theirs in ((self.form, other.form), (self.name, other.name)):
            if ours and theirs and ours != theirs:
                raise InputError(
                    f"the model was trained on {FORMS.get(ours, f'{ours} hits')}, and {where} has "
                    f"{FORMS.get(theirs, f'{theirs} hits')}. Import the same sort, with --hits or "
                    "--first-hits. To go on anyway, set reconstruct.any_hits=true."
                )


def _form(events: Events) -> str:
    if len(events.time) < LEAST_HITS:
        return ""
    cells = events.owner * (int(events.sensor.max()) + 1) + events.sensor
    repeated = len(cells) - len(np.unique(cells))
    if repeated >= max(LEAST_HITS, 0.05 * len(cells)):
        return "several"
    charge = events.charge[events.charge > 0]
    multiple = (charge > 2.5 * np.quantile(charge, 0.25)).sum() if len(charge) else 0
    # An event that triggers twice may give a sensor a second hit.
    return "one" if multiple >= LEAST_HITS and repeated <= 0.02 * multiple else ""
