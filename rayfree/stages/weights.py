"""Event weights in training.

A weight is split into its mean at the event's energy, and the rest. The mean only changes the
prior, so the nets keep every rare event of a steep spectrum. The rest, such as a mix of flavours,
changes what events look like, so the events are drawn again by it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from upath import UPath

from rayfree.data.store import EventStore, Receipt, read_truth, write_manifest, write_part
from rayfree.errors import InputError
from rayfree.io.outputs import claim
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import Curve
from rayfree.pieces import Map, one_by_one

BINS = 24
EVENTS_PER_BIN = 100
LEAST_SCATTER = 0.1  # of the rest, below which the events stay as they are
SURVEYED_EVENTS = 1_000_000  # from which the mean is measured; its error goes into the rest


class Weighted(NamedTuple):
    """What training takes in place of weighted events."""

    store: EventStore
    by_energy: Curve  # ln of the mean weight


def surveyed_weights(store: EventStore, column: str) -> np.ndarray:
    """Returns the weights of parts from all over the store, or refuses them."""
    some = store.cut_to(SURVEYED_EVENTS)
    weights = np.concatenate([_weights(some, n, column) for n in range(len(some.parts))])
    if not weights.any():
        raise InputError(f"train.weights: {column} should not be 0 for all events.")
    return weights


def weighted(
    store: EventStore,
    hypothesis: Hypothesis,
    column: str,
    scratch: UPath,
    seed: int,
    map_: Map = one_by_one,
) -> Weighted:
    """Events that are drawn again go to `scratch`."""
    weights = surveyed_weights(store, column)
    some = store.cut_to(SURVEYED_EVENTS)
    log_energy = np.concatenate([_log_energy(some, n, hypothesis) for n in range(len(some.parts))])
    curve = _mean_by_energy(log_energy, weights)
    rest = _rest(curve, log_energy, weights)[np.isfinite(log_energy)]
    by_energy = curve.model_copy(
        update={"values": tuple(np.subtract(curve.values, np.median(curve.values)))}
    )
    if rest.std() < LEAST_SCATTER * rest.mean():
        return Weighted(store, by_energy)

    recipe = {"import": {"hits": store.hits_asked}}
    with claim(scratch, "event store", recipe, False, True) as output:
        if not output.done:
            writer = _Redrawer(store, hypothesis, column, curve, rest.mean(), output.work, seed)
            receipts = map_(writer.write, range(len(store.parts)))
            write_manifest(output.work, store.detector, list(filter(None, receipts)))
    return Weighted(EventStore(scratch), by_energy)


@dataclass(frozen=True)
class _Redrawer:
    """It writes parts in which each event comes as often as the rest of its weight says."""

    store: EventStore
    hypothesis: Hypothesis
    column: str
    curve: Curve
    mean_rest: float
    folder: UPath
    seed: int

    def write(self, number: int) -> Receipt | None:
        log_energy = _log_energy(self.store, number, self.hypothesis)
        rest = _rest(self.curve, log_energy, _weights(self.store, number, self.column))
        rng = np.random.default_rng([self.seed, 3, number])
        copies = (rest / self.mean_rest + rng.random(len(rest))).astype(int)
        if not copies.any():
            return None
        # Copies keep their id, so all of them are held out or none.
        drawn = self.store.part(number).take(np.arange(len(rest)).repeat(copies))
        about = {"first_hits": True} if self.store.first_hits else {}
        return write_part(self.folder, f"{number:05d}", drawn, **about)


def _weights(store: EventStore, number: int, column: str) -> np.ndarray:
    (weights,) = store.carried(number, column).values()
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(f"train.weights: {column} should be finite, and not negative.")
    return weights.astype(float)


def _log_energy(store: EventStore, number: int, hypothesis: Hypothesis) -> np.ndarray:
    part = store.parts[number]
    return np.log(read_truth(store.path, part, hypothesis).get("energy", np.ones(part["events"])))


def _rest(curve: Curve, log_energy: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns each weight over the mean at its energy, or 0 where that is not known."""
    return np.nan_to_num(weights / np.exp(np.interp(log_energy, curve.knots, curve.values)))


def _mean_by_energy(log_energy: np.ndarray, weights: np.ndarray) -> Curve:
    """It runs through bins that are even in ln E, and on in a straight line to both ends."""
    weights = weights[np.isfinite(log_energy)]
    log_energy = log_energy[np.isfinite(log_energy)]
    ends = np.array([log_energy.min(), log_energy.max() + 1e-9])
    bins = int(np.clip(len(weights) // EVENTS_PER_BIN, 1, BINS))
    index = np.digitize(log_energy, np.linspace(ends[0], ends[1], bins + 1)[1:-1])
    count = np.bincount(index)
    knots, mean = (
        np.bincount(index, values)[count > 0] / count[count > 0] for values in (log_energy, weights)
    )
    values = np.log(np.maximum(mean, 1e-15 * mean.max()))
    if len(knots) < 2:
        return Curve.in_energy(ends, values.repeat(2))
    slopes = (np.diff(values) / np.diff(knots))[[0, -1]]
    at_ends = values[[0, -1]] + slopes * (ends - knots[[0, -1]])
    return Curve.in_energy(np.insert(ends, 1, knots), np.insert(at_ends, 1, values))
