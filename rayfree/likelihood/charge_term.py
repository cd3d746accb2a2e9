"""The sums of the charge term, for sensors that may be saturated or have gaps in their record."""

from __future__ import annotations

import numpy as np

from rayfree.backends.interface import INFORMATION_WEIGHT, WEIGHT, Backend, Blocks
from rayfree.data.events import Events, owners
from rayfree.likelihood.rows import ChargeRows
from rayfree.likelihood.saturation import censored
from rayfree.likelihood.trained import TrainedLikelihood

Sums = list[tuple[Backend, Blocks]]


def charge_sums(
    likelihood: TrainedLikelihood, events: Events, weighted: ChargeRows, is_full: np.ndarray
) -> Sums:
    """Returns the term of prepared events, from its rows as the kernel takes them.

    The rows under the mask `is_full` are those of saturated sensors.
    """
    rows, sensor, counts = weighted
    owner = owners(counts)
    if events.has_gaps:
        rows = np.hstack([rows, likelihood.gap_fields(events, sensor, counts)])
    sums = []
    for part in likelihood.parts["charge"]:
        backend = likelihood.live_sums(part, rows).charge if events.has_gaps else part.backend
        is_ours = part.sensors[sensor]
        sums.append((backend, _blocks(rows, owner, is_ours & ~is_full, len(events))))
        if is_full.any():
            at_least = censored(likelihood.make_backend, backend)
            sums.append((at_least, _blocks(rows, owner, is_ours & is_full, len(events))))
    return sums


def live_density_sums(likelihood: TrainedLikelihood, lit: Events) -> Sums:
    """Returns what turns the hits' p(t) into p(t) / g. A lit sensor's charge is the weight of its
    hits.
    """
    if not lit.has_gaps:
        return []
    gaps = likelihood.gap_fields(lit, lit.sensor, lit.n_hits)
    rows = np.hstack([likelihood.sensors.rows[lit.sensor], gaps])
    rows[:, WEIGHT] = -lit.charge
    rows[:, INFORMATION_WEIGHT] = 0
    sums = []
    for part in likelihood.parts["charge"]:
        blocks = _blocks(rows, lit.owner, part.sensors[lit.sensor], len(lit))
        sums.append((likelihood.live_sums(part, rows).share, blocks))
    return sums


def _blocks(rows: np.ndarray, owner: np.ndarray, mask: np.ndarray, events: int) -> Blocks:
    return Blocks.of(rows[mask], np.bincount(owner[mask], minlength=events))
