"""Live time: light that comes in a gap of a sensor's record is neither seen nor expected.

If the share g of a sensor's light comes while it is live, it expects g Λ, and its hits have the
density p(t) / g. That share follows the hypothesis, so the kernel computes it. A row carries its
gaps in further fields for that. A dead sensor has g = 0, so its row has no weight and is dropped.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from rayfree.backends.interface import Backend, Net, Row, RowSum
from rayfree.data.detector import Detector
from rayfree.data.events import EVERY_SENSOR, Events, is_whole, offsets_of
from rayfree.sources.vectors import Array, Vector

NEVER = 1e7  # ns from the event's own time; it stands for an open end
LEAST_SHARE = 1e-6


class Gaps(NamedTuple):
    """The gaps of each row. They do not overlap, and one that is not needed is empty."""

    noise_share: Array  # of the sensor's noise, which comes outside them
    starts: Vector  # ns
    ends: Vector

    @classmethod
    def of(cls, fields: Vector) -> Gaps:
        return cls(fields[0], fields[1::2], fields[2::2])

    def share_of(self, xp: Any, start: Array, end: Array) -> Array:
        """Returns the share of the time from `start` to `end` that they cover."""
        covered = 0.0
        for opens, closes in zip(self.starts, self.ends, strict=True):
            covered = covered + xp.maximum(xp.minimum(closes, end) - xp.maximum(opens, start), 0.0)
        return covered / (end - start)


# g, from `xp`, the function that applies a net, the state, a sensor's row and that row's gaps.
LiveShare = Callable[[Any, Net, Vector, Row, Gaps], Array]


class LiveSums(NamedTuple):
    """The sums over rows that end in their gaps."""

    charge: Backend  # whose f is ln (g Λ)
    share: Backend  # whose f is ln g


@lru_cache(maxsize=32)
def live_sums(
    make_backend: Callable[[RowSum], Backend], of_charge: Backend, share: LiveShare, fields: int
) -> LiveSums:
    """Makes the sums from the backend whose f is ln Λ, for rows with so many more `fields`."""
    plain = of_charge.term
    longer = replace(plain, more_fields=plain.more_fields + fields)
    of_share = partial(_log_share, share, fields)
    return LiveSums(
        charge=make_backend(replace(longer, function=partial(_log_live, plain, share, fields))),
        share=make_backend(replace(longer, function=of_share, poisson=False, dispersion=None)),
    )


def _log_share(share: LiveShare, fields: int, xp: Any, net: Net, state: Vector, row: Row) -> Array:
    gaps = Gaps.of(row.more[-fields:])
    live = share(xp, net, state, row._replace(more=row.more[:-fields]), gaps)
    return xp.log(xp.maximum(live, 0.0) + LEAST_SHARE)


def _log_live(
    plain: RowSum, share: LiveShare, fields: int, xp: Any, net: Net, state: Vector, row: Row
) -> Array:
    log_charge = plain.function(xp, net, state, row._replace(more=row.more[:-fields]))
    return log_charge + _log_share(share, fields, xp, net, state, row)


def gap_fields(
    events: Events, detector: Detector, sensor: np.ndarray, counts: np.ndarray, window: float
) -> np.ndarray:
    """Returns (rows, fields) for `Gaps.of`, where each of the prepared events has `counts` of the
    rows.

    A sensor's own gaps go to its first row, since a later one stands for a group of others.
    `window` is the length of the readout, in ns, over which noise is spread.
    """
    assert events.gaps is not None
    first_row = offsets_of(counts)
    spans: list[tuple[slice, np.ndarray]] = []
    for event, every_gap in enumerate(events.gaps):
        gaps = every_gap[~is_whole(every_gap)]
        rows = slice(*first_row[event : event + 2])
        is_shared = gaps["sensor"] == EVERY_SENSOR
        spans.append((rows, _merged(gaps[is_shared])))
        for own in np.unique(gaps["sensor"][~is_shared]):
            for row in rows.start + np.flatnonzero(sensor[rows] == own)[:1]:
                spans.append(
                    (slice(row, row + 1), _merged(gaps[is_shared | (gaps["sensor"] == own)]))
                )
    # The kernel is compiled for each number of gaps, so few numbers are used.
    most = max(2, *(len(ends) // 2 for _, ends in spans))
    table = np.full((len(sensor), 2 * 2 ** int(np.ceil(np.log2(most)))), np.inf)
    for rows, ends in spans:
        table[rows] = np.inf
        table[rows, : len(ends)] = ends
    table = (table - detector.each(detector.time_offset)[sensor, None]).clip(-NEVER, NEVER)
    return np.column_stack([_noise_share(events, counts, table, window), table]).astype(np.float32)


def _merged(gaps: np.ndarray) -> np.ndarray:
    """Returns the start and the end of each in turn, with those that overlap as one."""
    ends: list[float] = []
    for _, start, end in np.sort(gaps, order="start").tolist():
        if ends and start <= ends[-1]:
            ends[-1] = max(ends[-1], end)
        else:
            ends += [start, end]
    return np.array(ends)


def _noise_share(events: Events, counts: np.ndarray, ends: np.ndarray, window: float) -> np.ndarray:
    """Where noise matters, it fills the readout, so the hits show when that was."""
    first, last = (time.repeat(counts) for time in events.first_and_last())
    within = ends.clip(first[:, None], last[:, None])
    dead = (within[:, 1::2] - within[:, ::2]).sum(axis=1)
    share = ((last - first - dead) / window).clip(0, 1)
    return np.where((ends[:, 0] < ends[:, 1]), share, 1.0)


def with_gapped_sensors(lit: Events) -> Events:
    """Returns the lit sensors, and with no charge and no time the dark ones that have gaps of their
    own.
    """
    if lit.gaps is None or not any(map(len, lit.gaps)):
        return lit
    dark = [
        np.setdiff1d(gaps["sensor"], [EVERY_SENSOR, *lit.sensor[slice(*lit.offsets[n : n + 2])]])
        for n, gaps in enumerate(lit.gaps)
    ]
    sensor = np.concatenate(dark).astype(np.int32)
    unlit = replace(
        lit,
        offsets=offsets_of(np.array([len(own) for own in dark])),
        sensor=sensor,
        time=np.full(len(sensor), np.nan),
        charge=np.zeros(len(sensor), np.float32),
    )
    return Events.overlaid([lit, unlit])
