"""Event weights in training.

A weight is split into its mean at the event's energy, and the rest. The mean only changes the
prior, so the nets keep every rare event of a steep spectrum. The rest, such as a mix of flavours,
changes what events look like, so the events are drawn again by it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from upath import UPath

from rayfree.data.store import EventStore, read_truth, write_manifest, write_part
from rayfree.errors import InputError
from rayfree.io.outputs import claim
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import Curve

BINS = 24
EVENTS_PER_BIN = 100
LEAST_SCATTER = 0.1  # of the rest, below which the events stay as they are


class Weighted(NamedTuple):
    """What training takes in place of weighted events."""

    store: EventStore
    by_energy: Curve  # ln of the mean weight


def weights_in(store: EventStore, column: str) -> list[np.ndarray]:
    """Returns the weights of each part."""
    weights = [
        next(iter(store.carried(n, column).values())).astype(float) for n in range(len(store.parts))
    ]
    every = np.concatenate(weights)
    if not (np.isfinite(every).all() and (every >= 0).all() and every.any()):
        raise InputError(f"train.weights: {column} should be finite, not negative, and not all 0.")
    return weights


def weighted(
    store: EventStore, hypothesis: Hypothesis, column: str, scratch: UPath, seed: int
) -> Weighted:
    """Events that are drawn again go to `scratch`."""
    weights = weights_in(store, column)
    energies = [
        read_truth(store.path, part, hypothesis).get("energy", np.ones(part["events"]))
        for part in store.parts
    ]
    curve = _mean_by_energy(np.log(np.concatenate(energies)), np.concatenate(weights))
    rests = [
        np.nan_to_num(weight / np.exp(np.interp(np.log(energy), curve.knots, curve.values)))
        for weight, energy in zip(weights, energies, strict=True)
    ]
    every = np.concatenate(rests)[np.isfinite(np.concatenate(energies))]
    curve = curve.model_copy(
        update={"values": tuple(np.subtract(curve.values, np.median(curve.values)))}
    )
    if every.std() < LEAST_SCATTER * every.mean():
        return Weighted(store, curve)

    rng = np.random.default_rng([seed, 3])
    about = {"first_hits": True} if store.first_hits else {}
    with claim(
        scratch, "event store", {"import": {"hits": store.hits_asked}}, False, True
    ) as output:
        if not output.done:
            receipts = []
            for number, (events, rest) in enumerate(zip(store, rests, strict=True)):
                copies = (rest / every.mean() + rng.random(len(rest))).astype(int)
                # Copies keep their id, so all of them are held out or none.
                drawn = events.take(np.arange(len(events)).repeat(copies))
                receipts += (
                    [write_part(output.work, f"{number:05d}", drawn, **about)] if len(drawn) else []
                )
            write_manifest(output.work, store.detector, receipts)
    return Weighted(EventStore(scratch), curve)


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
