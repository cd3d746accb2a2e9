"""The sort of hits that a model was trained on. Those of another sort would be misread."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

import numpy as np

from rayfree.data.events import Events
from rayfree.settings import Settings

LEAST_HITS = 100  # that must show a form
RARELY = 0.01  # of the hits
LEAST_SINGLE = 0.4  # share of single photons, in an event whose hits show their charge
FORMS = {
    "one": "one hit for all of a sensor's photons",
    "several": "a hit for each photon or pulse",
}


class HitSort(Settings):
    """Each part is empty or 0 where the events do not tell."""

    form: Literal["", "one", "several"] = ""
    name: Literal["", "triggered", "digitised"] = ""  # as the import was asked for them
    has_charges: bool = False  # whether a hit's charge may be other than 1
    dim_charge: float = 0.0  # p.e.: the lower quartile of the charges of single photons
    # Of the training events, the share whose fits expect light beyond their first or last hit.
    cut_off_share: float | None = None

    @classmethod
    def of(cls, events: Events, sensors: int, asked: str | None = None) -> HitSort:
        """Returns the sort of these hits, in a detector with so many sensors on."""
        name = re.sub(r"^digit(i[sz]ed)?$", "digitised", (asked or "").strip().lower())
        form = form_of(events)
        values = {
            "form": form,
            "name": name if name in ("triggered", "digitised") else "",
            "has_charges": bool(np.mean(events.charge != 1) > RARELY),
            "dim_charge": dim_charge(events, sensors, form == "one").value,
        }
        return cls.model_validate(values)

    def conflict_with(self, other: HitSort) -> str:
        """Says how the `other` events' hits differ in form or in name; empty if that is unknown."""
        for ours, theirs in ((self.form, other.form), (self.name, other.name)):
            if ours and theirs and ours != theirs:
                return (
                    f"it was trained on {FORMS.get(ours, f'{ours} hits')}, and these events have "
                    f"{FORMS.get(theirs, f'{theirs} hits')}. Import the same sort, with --hits or "
                    "--first-hits."
                )
        return ""


class DimCharge(NamedTuple):
    """The lower quartile of the charges of single photons."""

    value: float  # p.e.; 0 where the events have too few single photons
    photons: float  # how many it is measured on


def dim_charge(events: Events, sensors: int, is_one_hit: bool) -> DimCharge:
    """Measures it on each sensor's last pulse, which is one photon however bright the event is.

    Where a sensor has one hit for all its photons, the share of the sensors that are lit gives
    their Poisson mean, and so the share of the hits that are single photons.
    """
    events = events.keep_hits(np.isfinite(events.time + events.charge) & (events.charge > 0))
    events = events.sorted()
    lit, place = events.by_sensor()
    last_time = events.time[np.cumsum(np.bincount(place)) - 1]
    charge = np.bincount(place, events.charge * (events.time == last_time[place]))
    single = np.ones(len(charge))
    if is_one_hit:
        occupancy = (lit.n_hits / (sensors + 1))[lit.owner].clip(max=0.999)
        single = -np.log1p(-occupancy) * (1 - occupancy) / occupancy
    is_used = single > LEAST_SINGLE
    if not is_used.any():
        return DimCharge(0.0, 0.0)
    quartile = np.quantile(charge[is_used], 0.25 * single[is_used].mean())
    return DimCharge(float(quartile), float(single[is_used].sum()))


def form_of(events: Events) -> str:
    """Returns a key of `FORMS`; or empty, if the events have too few hits to show either."""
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
