"""Leaving out light that comes later from another cause, such as a decay electron.

A point is fitted to the times of an event's first flash. A later flash is then a stretch of delays
with far more hits than the first one's tail and the noise can give. From there on, the hits are
thinned to what those would give. All of this depends on the hits alone, and is done alike in
training and in fits.
"""

from __future__ import annotations

import numpy as np

from rayfree.compiled import jit
from rayfree.data.events import Events
from rayfree.linear import cholesky, solve
from rayfree.model.flashes import Flashes

PROMPT_BINS = 2  # to either side of the direct light
STRETCHES = (2, 8, 32)  # in bins; a decay is brief, and afterpulses are not
# A later flash has more than EXCESS · expected + LEAST_HITS hits in one of those stretches.
EXCESS = 2.2
LEAST_HITS = 12.0
FITTED_HITS = 128
NARROWING = 0.75  # of the fit's window, in each step


def without_later_flashes(events: Events, position: np.ndarray, flashes: Flashes | None) -> Events:
    """Returns the events as they would be with their first flash alone, or as they are for None."""
    if flashes is None:
        return events
    return events.keep_hits(~in_later_flashes(events, position, flashes))


def in_later_flashes(events: Events, position: np.ndarray, flashes: Flashes) -> np.ndarray:
    """Says which hits to leave out. `position` (sensors, 3) is in m."""
    bins = delay_bins(events, position, flashes)
    tail = np.array(flashes.tail)
    return _surplus(events.offsets, bins, prompt_charge(events, bins), tail, flashes.noise)


def delay_bins(events: Events, position: np.ndarray, flashes: Flashes) -> np.ndarray:
    """Returns each hit's bin of delay behind the direct light of its event's first flash.

    The bin 0 is the first after the prompt ones.
    """
    hits = np.column_stack([position[events.sensor], flashes.light_speed * events.time])
    width = flashes.light_speed * flashes.bin_width
    middle = position.mean(axis=0)
    size = float(np.ptp(position, axis=0).max())
    charge = events.charge.astype(float)
    delays = _delays(events.offsets, hits, charge, middle, size, width, flashes.dimmest)
    return np.floor(delays / width).astype(np.int64) - PROMPT_BINS


def prompt_charge(events: Events, bins: np.ndarray) -> np.ndarray:
    """Returns each event's charge in the prompt bins, in p.e."""
    is_prompt = (bins < 0) & (bins >= -2 * PROMPT_BINS)
    return np.bincount(events.owner, events.charge * is_prompt, len(events)).astype(float)


@jit
def _delays(
    offsets: np.ndarray,
    hits: np.ndarray,
    charge: np.ndarray,
    middle: np.ndarray,
    size: float,
    width: float,
    dimmest: float,
) -> np.ndarray:
    """Returns each hit's delay in m. `hits` (n, 4) has their places and their times, in m too."""
    delays = np.zeros(len(hits))
    for event in range(len(offsets) - 1):
        ours = slice(offsets[event], offsets[event + 1])
        if ours.stop - ours.start <= LEAST_HITS:
            continue
        delays[ours] = _behind(hits[ours], _fitted_point(hits[ours], middle, size, width))

        # The fit finds the flash with the most hits, and a dim muon's decay may have more.
        early = np.flatnonzero(delays[ours] < -PROMPT_BINS * width)
        if len(early) > LEAST_HITS and charge[ours][early].sum() > dimmest:
            earlier = _behind(hits[ours], _fitted_point(hits[ours][early], middle, size, width))
            is_prompt = np.abs(earlier[early]) < PROMPT_BINS * width
            if charge[ours][early][is_prompt].sum() > dimmest:
                delays[ours] = earlier
    return delays


@jit
def _behind(hits: np.ndarray, point: np.ndarray) -> np.ndarray:
    delays = np.empty(len(hits))
    for n, (x, y, z, time) in enumerate(hits):
        distance = np.sqrt((x - point[0]) ** 2 + (y - point[1]) ** 2 + (z - point[2]) ** 2)
        delays[n] = time - point[3] - distance
    return delays


@jit
def _fitted_point(hits: np.ndarray, middle: np.ndarray, size: float, width: float) -> np.ndarray:
    """Returns the place and the time from which the most hits have come straight.

    These are Gauss–Newton steps on the hits in a window of delay, which narrows step by step.
    """
    hits = hits[:: len(hits) // FITTED_HITS + 1]
    point = np.append(middle, 0.0)
    window = size / 2
    delays = np.sort(_behind(hits, point))
    ends = np.searchsorted(delays, delays + window)
    first = np.argmax(ends - np.arange(len(delays)))
    point[3] = delays[(first + ends[first]) // 2]

    slope = np.ones(4)
    while window > width / 3:
        curvature = 1e-2 * np.eye(4)
        pull = np.zeros(4)
        for n, delay in enumerate(_behind(hits, point)):
            distance = max(hits[n, 3] - point[3] - delay, 1e-6)
            weight = np.exp(-0.5 * (delay / window) ** 2)
            for k in range(3):
                slope[k] = (point[k] - hits[n, k]) / distance
            for k in range(4):
                pull[k] += weight * delay * slope[k]
                for j in range(4):
                    curvature[k, j] += weight * slope[k] * slope[j]
        step = np.empty(4)
        solve(cholesky(curvature), pull, step)
        point += step * min(1.0, window / (np.sqrt((step**2).sum()) + 1e-9))
        window *= NARROWING
    return point


@jit
def _surplus(
    offsets: np.ndarray, bins: np.ndarray, prompt: np.ndarray, tail: np.ndarray, noise: float
) -> np.ndarray:
    """Says which hits are more than expected, from each event's first later flash on."""
    is_surplus = np.zeros(len(bins), np.bool_)
    for event in range(len(prompt)):
        ours = bins[offsets[event] : offsets[event + 1]]
        if (ours >= 0).sum() <= LEAST_HITS:
            continue
        # Data may have more noise than the training events, which shows before the light.
        is_early = ours < -2 * PROMPT_BINS
        own_noise = max(noise, is_early.sum() / max(-ours.min() - 2 * PROMPT_BINS, STRETCHES[1]))
        seen = np.bincount(ours[ours >= 0])
        expected = own_noise + prompt[event] * tail[np.minimum(np.arange(len(seen)), len(tail) - 1)]
        onset = _onset(seen, expected)

        owed = 0.5  # hits are kept at even steps
        for n in np.argsort(ours, kind="mergesort"):
            if ours[n] >= onset:
                owed += min(expected[ours[n]] / seen[ours[n]], 1.0)
                is_surplus[offsets[event] + n] = owed < 1
                owed %= 1
    return is_surplus


@jit
def _onset(seen: np.ndarray, expected: np.ndarray) -> int:
    """Returns the bin from which on the hits are thinned, which is past the last if none is."""
    onset = len(seen)
    for length in STRETCHES:
        for start in range(onset):
            stretch = slice(start, start + length)
            if seen[stretch].sum() > EXCESS * expected[stretch].sum() + LEAST_HITS:
                onset = start
                break
        if onset < len(seen):
            break
    return onset
