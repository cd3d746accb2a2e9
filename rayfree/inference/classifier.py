"""The classes' evidence from a classifier, which looks at the residuals of their maxima."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from rayfree.backends.interface import DATUM, FIELDS, WEIGHT, apply_layers
from rayfree.data.events import offsets_of, owners
from rayfree.inference.goodness import log_expected
from rayfree.inference.search import Fit, Search
from rayfree.likelihood.arrivals import first_light
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.methods.classifier.network import MEMBERS, Residuals, pooled
from rayfree.methods.rates.terms import LATER
from rayfree.parameters.state import State
from rayfree.resampling import in_each_run

MOST_TOKENS = 256
EVENTS_AT_ONCE = 16  # so that the layers stay in the cache


def classifier_evidence(searches: Sequence[Search], residuals: Residuals) -> np.ndarray:
    """Returns log-evidences (classes, events), up to a constant of the event."""
    likelihood = searches[0].likelihood
    assert isinstance(likelihood, TrainedLikelihood)
    model = likelihood.model
    # Every product is taken event by event, so that no result depends on the batch.
    log_odds = np.zeros((len(residuals.event), len(searches)))
    for member in range(MEMBERS):
        of_sensor, of_event = (
            partial(apply_layers, model.layers("class", member, part))
            for part in ("sensor", "event")
        )
        for start in range(0, len(log_odds), EVENTS_AT_ONCE):
            some = slice(start, start + EVENTS_AT_ONCE)
            inputs = pooled(np, of_sensor, Residuals(*(part[some] for part in residuals)))
            log_odds[some] += of_event(inputs[:, None])[:, 0] / MEMBERS
    return (log_odds - np.log([one.share for one in model.metadata.classes])).T


def residuals_of(
    searches: Sequence[Search], fits: Sequence[Fit], evidence: np.ndarray
) -> Residuals:
    """Computes the classifier's inputs from each class's maxima, and its Laplace evidences
    (classes, events)."""
    likelihood = searches[0].likelihood
    assert isinstance(likelihood, TrainedLikelihood)
    events = fits[0].prepared.events
    states = fits[0].best.state
    volume = likelihood.domain.region.vertex
    size = max(*volume.half, 1e-9)

    owner, position, weight, features = _sensor_features(likelihood, fits[0])
    offset = position - State(states).vertex[owner]
    distance = np.linalg.norm(offset, axis=1) + 1e-9
    way = offset / distance[:, None]
    cosine = (way * State(states).direction[owner]).sum(axis=1)
    table = np.column_stack([features, cosine, cosine**2, distance / size, way, weight])
    tokens = _tokens(
        np.nan_to_num(table[np.argsort(owner, kind="stable")]),
        np.bincount(owner),
        min(len(likelihood.detector), MOST_TOKENS),
    )

    place = (State(states).vertex - volume.centre) / size
    nll = np.array([fit.best.nll for fit in fits])
    behind = np.arcsinh(
        np.nan_to_num(np.vstack([evidence[1:] - evidence[0], nll[0] - nll[1:]]))
    ).clip(-8, 8)
    of_event = [
        State(states).log_energy,
        place[:, 2],
        abs(place[:, 2]),
        np.hypot(*place.T[:2]),
        np.linalg.norm(place, axis=1),
    ]
    of_event += [
        (place * State(states).direction).sum(axis=1),
        *behind,
        np.log(events.n_hits + 1),
        np.log(events.total_charge + 1),
    ]
    return Residuals(
        sensors=tokens[..., :-4],
        way=tokens[..., -4:-1],
        weight=tokens[..., -1:] / np.float32(np.sqrt(tokens.shape[1])),
        axes=np.stack([State(states).direction, place], axis=1).astype(np.float32),
        event=np.column_stack(of_event).astype(np.float32),
    )


def _sensor_features(likelihood: TrainedLikelihood, fit: Fit) -> tuple[np.ndarray, ...]:
    """Returns the event, position, weight and features of each hit, and then of each dark row."""
    events = fit.prepared.events
    states = fit.best.state
    scale = likelihood.timing.scale
    hits, rows = likelihood.timed(events)
    position = likelihood.detector.position[hits.sensor]
    delay = hits.time - first_light(np, likelihood.model.metadata, states[hits.owner], position)
    step = 0.25
    times = hits.time[:, None] + scale * np.array([-step, 0, step])
    early, middle, late = likelihood.outputs("hit", states, hits.owner, hits.sensor, times, rows).T
    slope = (late - early) / (2 * step)
    bend = (late + early - 2 * middle) / step**2 + slope**2  # p″ / p
    of_times = np.column_stack([np.arcsinh(delay / scale), slope.clip(-6, 6), bend.clip(-12, 22)])

    charge_rows = likelihood.charge_rows(events)
    is_dark = charge_rows.rows[:, DATUM] == 0
    dark = charge_rows.rows[is_dark]
    mean = np.append(
        likelihood.expected(states, hits.owner, hits.sensor),
        np.exp(log_expected(likelihood, charge_rows, states, events)[is_dark].clip(max=20)),
    )
    seen = np.append(hits.charge + rows[:, FIELDS + LATER], np.zeros(len(dark)))
    excess = ((seen - mean) / np.sqrt(mean + 0.3)).clip(-4, 4)
    features = [
        seen > 0,
        np.log(seen + 1),
        np.log(mean + 0.1),
        excess,
        np.pad(of_times, ((0, len(dark)), (0, 0))),
    ]
    return (
        np.append(hits.owner, owners(charge_rows.counts)[is_dark]),
        np.vstack([position, dark[:, :3]]),
        np.append(np.ones(len(position)), dark[:, WEIGHT]),
        np.column_stack(features),
    )


def _tokens(table: np.ndarray, counts: np.ndarray, most: int) -> np.ndarray:
    """Returns (events, most, columns): each event's rows, thinned or padded.

    The last column is a weight.
    """
    offsets = offsets_of(counts)
    place = np.arange(most)
    rows = np.minimum(offsets[:-1, None] + place, len(table) - 1)
    thinned = in_each_run(np.ones(len(table)), offsets, most, np.full(len(counts), 0.5))
    tokens = table[np.where(counts[:, None] > most, thinned, rows)].astype(np.float32)
    tokens[..., -1] *= np.maximum(counts / most, 1)[:, None]
    tokens[place >= counts[:, None]] = 0
    return tokens
