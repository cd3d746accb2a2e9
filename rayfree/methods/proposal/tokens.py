"""An event as the proposal net sees it: a token for each of its brighter lit sensors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rayfree.compiled import vectorised_jit
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.model.encoding import Encoding
from rayfree.resampling import at_even_steps

# A token's fields. Places and times count from the event's origin, in `length` and in light's time
# for that.
PLACE = slice(0, 3)
TIME = slice(3, 4)
FLOW = slice(4, 7)
FACING = slice(7, 10)
ABSOLUTE = slice(10, 13)
# the last of a token is 0 for padding
TOKEN_SIZE = 20
EVENT_SIZE = 8
# vectors, x and y first.
TURNING = {"token": (PLACE, FLOW, FACING, ABSOLUTE), "event": (slice(0, 3), slice(6, 8))}
WITNESSES = 192  # lit sensors among which each one's neighbours are sought


class Tokens(NamedTuple):
    """It holds the tokens of a batch of events."""

    tokens: np.ndarray  # (events, tokens, TOKEN_SIZE) float32
    event: np.ndarray  # (events, 1, EVENT_SIZE) float32
    origin: np.ndarray  # (events, 4): the centre of the light in m, and its time in ns


def tokens_of(encoding: Encoding, detector: Detector, events: Events) -> Tokens:
    """`events` are prepared, and each has a hit."""
    lit, place = events.by_sensor()
    late = (
        np.bincount(place, events.charge * (events.time - lit.time[place]), len(lit.time))
        / lit.charge
    )
    if len(detector.kinds) > 1:
        kind = np.searchsorted(detector.kinds, detector.kind[lit.sensor])
    else:
        kind = 0 * lit.sensor
    own = [
        np.log(lit.charge),
        np.arcsinh(late / encoding.time_scale) / 2,
        kind / len(detector.kinds),
    ]
    absolute = (detector.position[lit.sensor] - encoding.centre) / encoding.size
    fixed = np.column_stack([detector.direction[lit.sensor], absolute, *own])
    hits = np.vstack(
        [detector.position[lit.sensor].T, lit.time * encoding.light_speed, np.sqrt(lit.charge)]
    )
    slack = 3 * encoding.time_scale * encoding.light_speed
    scales = np.array([encoding.length, 2 * encoding.pitch, slack])
    tokens, origin, seen = _tokens(
        lit.offsets, np.ascontiguousarray(hits), fixed, scales, encoding.tokens
    )
    counts = np.log(
        np.column_stack([events.total_charge, lit.n_hits, seen + 0.1]) / encoding.tokens
    )
    # The cosine and sine of the angle by which training turns it.
    turned = np.tile([1.0, 0.0], (len(events), 1))
    event = np.hstack([(origin[:, :3] - encoding.centre) / encoding.size, counts, turned])
    return Tokens(
        tokens, event[:, None].astype(np.float32), origin / [1, 1, 1, encoding.light_speed]
    )


@vectorised_jit
def _tokens(
    offsets: np.ndarray, hits: np.ndarray, fixed: np.ndarray, scales: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`hits` (5, n) holds place and time in m, and the root of the charge.

    Also gives the charge that is no noise.
    """
    tokens = np.zeros((len(offsets) - 1, count, TOKEN_SIZE), np.float32)
    origin = np.zeros((len(tokens), 4))
    seen = np.zeros(len(tokens))
    for event in range(len(tokens)):
        ours = hits[:, offsets[event] : offsets[event + 1]].copy()
        near = _neighbours(ours, scales[1], scales[2])
        belief = near[0] / (near[0] + 0.1 * near[0].max() + 1e-30) + 1e-6
        weight = near[0] ** 2 * ours[4] ** 2 + 1e-30
        for k in range(4):
            origin[event, k] = (weight * ours[k]).sum() / weight.sum()
        seen[event] = (belief * ours[4] ** 2).sum()
        for n, hit in enumerate(_picked(belief * ours[4], count)):
            token = tokens[event, n]
            for k in range(4):
                token[k] = min(max((ours[k, hit] - origin[event, k]) / scales[0], -8.0), 8.0)
            for k in range(3):
                token[4 + k] = near[2 + k, hit] / (near[0, hit] + 0.3)
            for k in range(9):
                token[7 + k] = min(max(fixed[offsets[event] + hit, k], -6.0), 6.0)
            token[16] = np.log(near[0, hit] + 0.02) / 2
            token[17] = near[1, hit] / (near[0, hit] + 0.3)
            token[18] = belief[hit]
            token[19] = 1.0
    return tokens, origin, seen


@vectorised_jit
def _neighbours(hits: np.ndarray, reach: float, slack: float) -> np.ndarray:
    """Returns (5, n): each hit's causal neighbours; how much later they come; and the way in which
    its light runs.
    """
    step = hits.shape[1] // WITNESSES + 1
    others = hits[:, ::step].copy()
    summary = np.zeros((5, hits.shape[1]))
    for i in range(hits.shape[1]):
        neighbours = later = x = y = z = 0.0
        for j in range(others.shape[1]):
            dx = others[0, j] - hits[0, i]
            dy = others[1, j] - hits[1, i]
            dz = others[2, j] - hits[2, i]
            squared = dx * dx + dy * dy + dz * dz
            distance = np.sqrt(squared + 1e-12)
            lag = (others[3, j] - hits[3, i]) / (distance + slack)
            near = (
                others[4, j]
                * (j * step != i)
                / ((1 + squared / reach**2) ** 2 * (1 + (lag * lag / 2) ** 2))
            )
            along = near * lag / distance
            neighbours = neighbours + near
            later = later + near * lag
            x = x + along * dx
            y = y + along * dy
            z = z + along * dz
        for k, total in enumerate((neighbours, later, x, y, z)):
            summary[k, i] = total * step
    return summary


@vectorised_jit
def _picked(score: np.ndarray, count: int) -> np.ndarray:
    """Returns up to `count` rows, at even steps of a chance that follows the score and is at most
    1.
    """
    if len(score) <= count:
        return np.arange(len(score))
    ranked = np.sort(score)[::-1]
    sure = 0
    rest = ranked.sum()
    while sure < count - 1 and ranked[sure] * (count - sure) >= rest:
        sure, rest = sure + 1, rest - ranked[sure]
    chance = np.minimum(score * (count - sure) / max(rest, 1e-30), 1.0)
    return at_even_steps(chance, count, 0.5)
