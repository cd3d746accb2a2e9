"""Events that cannot be fitted, and the status that says why."""

from __future__ import annotations

import numpy as np

from rayfree.data.detector import Detector
from rayfree.data.events import Events, scrambled
from rayfree.inference.settings import FitSettings

MAX_TIME_SPAN = 1e9  # ns; an event that lasts longer has a broken clock
LEAST_TWICE = 10  # hits; fewer may pair up by chance on a coarse clock
LEAST_WHOLE = 0.8  # of a dim photon's charge; hits with less may be the halves of pulses


def screen(events: Events, detector: Detector, settings: FitSettings, photon: float) -> np.ndarray:
    """Returns the status of each event that cannot be fitted, and "ok" for the rest.

    Most single photons have more than the charge `photon`.
    """
    status = np.full(len(events), "ok", object)
    on = detector.on[events.sensor] & events.is_live(events.owner, events.sensor)
    with np.errstate(invalid="ignore"):
        charge = np.bincount(events.owner, events.charge * on, len(events))
        status[charge < settings.min_charge - 1e-6] = "too_few_hits"
        since_first = abs(events.time - events.time[events.offsets[events.owner]])
        is_sound = (since_first < MAX_TIME_SPAN) & (events.charge >= 0) & np.isfinite(events.charge)
    status[events.owner[~is_sound]] = "bad_input"
    if not settings.any_hits:
        status[has_hits_twice(events, photon)] = "bad_input"
    status[events.n_hits > settings.max_hits] = "too_many_hits"
    return status


def has_hits_twice(events: Events, photon: float) -> np.ndarray:
    """Says whether each event has every one of its hits twice, as a wrong join of tables gives."""
    is_whole = events.total_charge >= LEAST_WHOLE * photon * events.n_hits
    # Equal hits have equal hashes, which cancel in pairs.
    time = np.ascontiguousarray(events.time, float).view(np.uint64)
    hashes = scrambled(time + scrambled(events.sensor.astype(np.uint64)))
    running = np.append(np.uint64(0), np.bitwise_xor.accumulate(hashes))
    cancels = running[events.offsets[1:]] == running[events.offsets[:-1]]
    return cancels & is_whole & (events.n_hits >= LEAST_TWICE)
