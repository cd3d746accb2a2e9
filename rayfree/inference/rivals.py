"""Two rivals to a fit: a source outside the trained region, and noise alone.

A fit can only choose among the hypotheses that the model knows, however badly they suit. Each
function here gives the log of a Bayes factor, by Laplace's approximation.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayfree.inference.maximiser import Stage, candidates_at, descend, log_width, maximise
from rayfree.inference.search import Search
from rayfree.inference.steps import Candidates, best_rows
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, nll_of
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.coordinates import LIMIT_TOLERANCE, excesses
from rayfree.parameters.region import Region
from rayfree.parameters.state import State

WIDER = 2.0  # the wider region's size, over the trained one's
ENERGY_ROOM = np.log(30)  # that it has to either side
DISTANCES = (1.2, 1.5, 1.8)  # of the starts from the centre, over that of the trained wall
BRIGHTER = (0.0, 0.7, 1.4)  # in ln E: a source that is further off must be brighter
EARLIER = 0.6  # of the light's time for the way by which a start has moved
HOPELESS = 20.0  # in −log L: a start that is so far behind the fit leads to no rival
ROUGHLY = 0.05  # in −log L
NO_LIGHT = 1e-15  # an efficiency at which only noise is left
CLEAR_SIGNAL = 60.0  # in −log L; no prior is so wide that it could outweigh this gain over noise


def wider_search(search: Search) -> Search:
    """Returns the same search, with room on all sides of the trained vertices and energies."""
    return search.within(_wider(search.prior.region))


def _wider(region: Region) -> Region:
    half = tuple(WIDER * np.array(region.vertex.half))
    changes = {
        "vertex": region.vertex.model_copy(update={"half": half}),
        "far_end": None,
        "low": (region.low[0] - ENERGY_ROOM, *region.low[1:]),
        "high": (region.high[0] + ENERGY_ROOM, *region.high[1:]),
    }
    return region.model_copy(update=changes)


class Outside(NamedTuple):
    """The best source beyond the trained region, for each of some events."""

    evidence: np.ndarray  # ln (Z outside / Z inside); −∞ where no peak outside is found
    state: np.ndarray  # (events, state_size) of that peak, moved out by one of its errors
    energy_pull: np.ndarray  # how many errors the fit's own peak lies above the trained energies


def outside(
    search: Search,
    wider: Search,
    prepared: Prepared,
    rows: np.ndarray,
    peaks: np.ndarray,
    is_doubtful: np.ndarray,
) -> Outside:
    """Frees the maxima `peaks` of the events in `rows` from the limits, and seeks other peaks.

    Those are sought from promising starts, and from all starts of an event that `is_doubtful`.
    """
    batch = search.bind(prepared)
    inside = Candidates.at(batch, rows, peaks)
    starts = _starts_outside(search, wider, peaks)
    is_sought = is_doubtful | _is_promising(batch, inside, starts)
    found = inside.take(np.arange(len(rows)))
    if is_sought.any():
        far = candidates_at(batch, starts[is_sought], 2, rows[is_sought])
        found = found.join(maximise(batch, wider.propose, far, [Stage(2, 3)]).best(1))
    descend(batch, wider.propose, found, 12, ROUGHLY, bfgs=True)

    is_outside = excesses(search.space, found.state) > 10 * LIMIT_TOLERANCE
    log_evidence = np.where(is_outside, log_width(wider.space, found) - found.nll, -np.inf)
    best = best_rows(found.event, -np.nan_to_num(log_evidence, nan=-np.inf), 1)
    of_inside = log_width(search.space, inside) - inside.nll + _log_prior(search, peaks)
    freed = found.take(np.arange(len(rows)))
    far_side = _far_side(wider, found.take(best), peaks)
    return Outside(log_evidence[best] - of_inside, far_side, _energy_pull(wider, freed))


def _far_side(wider: Search, rivals: Candidates, peaks: np.ndarray) -> np.ndarray:
    """Returns each rival's state, with its vertex one error further from the fit's.

    Outside the sensors, a brighter source that is further off gives much the same light.
    """
    errors = wider.space.errors(wider.hypothesis, wider.free, rivals.state, rivals.information)
    error = np.sqrt(sum((errors[axis] ** 2 for axis in "xyz" if axis in errors), np.zeros(1)))
    step = State(rivals.state).vertex - State(peaks).vertex
    distance = np.linalg.norm(step, axis=1, keepdims=True)
    states = rivals.state.copy()
    State(states).vertex += step * np.nan_to_num(error[:, None] / distance.clip(1e-9)).clip(max=3)
    return states


def may_be_outside(search: Search, wider: Search, prepared: Prepared, at: Candidates) -> np.ndarray:
    """Says whether a source beyond the wall might explain each event as well as these states do."""
    return _is_promising(search.bind(prepared), at, _starts_outside(search, wider, at.state))


def _is_promising(batch: BatchLikelihood, inside: Candidates, starts: np.ndarray) -> np.ndarray:
    event = inside.event.repeat(starts.shape[1])
    nll = nll_of(batch, event, starts.reshape(len(event), -1)).reshape(starts.shape[:2])
    return np.fmin.reduce(nll, axis=1) < inside.nll + HOPELESS


def _energy_pull(wider: Search, peaks: Candidates) -> np.ndarray:
    likelihood = wider.likelihood
    assert isinstance(likelihood, TrainedLikelihood)
    low, high = likelihood.model.log_energy_range
    log_energy = State(peaks.state).log_energy
    beyond = np.nan_to_num(log_energy - log_energy.clip(low, high))
    rows = np.flatnonzero(beyond)
    pull = np.zeros(len(beyond))
    if len(rows) and "energy" in wider.free:
        states = peaks.state[rows]
        errors = wider.space.errors(wider.hypothesis, wider.free, states, peaks.information[rows])
        pull[rows] = beyond[rows] * np.exp(log_energy[rows]) / errors["energy"]
    return pull


def _log_prior(search: Search, states: np.ndarray) -> np.ndarray:
    """Returns the log of the training's prior, over its value at a typical hypothesis, which is
    taken for outside."""
    domain = search.likelihood.domain
    at_typical = domain.prior.log_density(search.starts.typical[None], domain.region)
    return domain.prior.log_density(states, domain.region) - at_typical


def _starts_outside(search: Search, wider: Search, peaks: np.ndarray) -> np.ndarray:
    """Returns (events, n, state_size): beyond the wall that is nearest to each peak.

    Light from just outside looks much like that from the mirror image inside.
    """
    shape = search.starts.volume
    free = search.starts.free
    vertex = State(peaks).vertex
    to_wall = (vertex - shape.centre) / np.maximum(shape.gauge(vertex), 1e-6)[:, None]
    starts = []
    for distance in DISTANCES:
        place = np.where(free.vertex, shape.centre + distance * to_wall, vertex)
        flight = np.linalg.norm(place - vertex, axis=1) / search.starts.timing.light_speed
        for brighter in BRIGHTER:
            start = peaks.copy()
            State(start).vertex = place
            State(start).time = State(peaks).time - free.time * EARLIER * flight
            State(start).log_energy = State(peaks).log_energy + free.log_energy * brighter
            starts.append(start)
            if search.starts.shape_slot:
                compact = start.copy()
                compact[:, search.starts.shape_slot] = search.space.high[search.starts.shape_slot]
                starts.append(compact)
    return wider.starts.inside(np.stack(starts, axis=1))


def of_noise_alone(likelihood: Likelihood) -> Likelihood:
    """Returns the same likelihood, for sensors that see no light."""
    detector = likelihood.detector
    return likelihood.on(replace(detector, efficiency=detector.efficiency * NO_LIGHT))


def signal_evidence(
    search: Search,
    noise_alone: Likelihood,
    window: float,
    prepared: Prepared,
    rows: np.ndarray,
    peaks: np.ndarray,
) -> np.ndarray:
    """Returns ln (Z of a source and noise / L of noise alone), at most `CLEAR_SIGNAL`.

    The source may have fired at any time within the readout `window`, in ns.
    """
    batch = prepared.batch_of(search.likelihood)
    gain = nll_of(prepared.batch_of(noise_alone), rows, peaks) - nll_of(batch, rows, peaks)
    evidence = np.full(len(rows), CLEAR_SIGNAL)
    faint = np.flatnonzero(gain < 2 * CLEAR_SIGNAL)
    if len(faint) and search.free:
        space = search.space
        log_volume = np.log(2 * space.span).sum()
        if "t" in search.free:
            time_span = space.span[list(space.scalars).index(search.hypothesis.slot("t"))]
            log_volume += np.log(window / (2 * time_span))
        gain[faint] += (
            log_width(space, Candidates.at(batch, rows[faint], peaks[faint])) - log_volume
        )
    return np.minimum(gain, evidence)
