"""Several particles in one event.

Their rates add and noise counts once, so a model of one particle serves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field
from scipy.special import softmax

from rayfree.errors import InputError
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.estimator import Estimator
from rayfree.inference.estimators import Maximum
from rayfree.inference.joint import Joint
from rayfree.inference.maximiser import Stage, candidates_at, maximise
from rayfree.inference.problem import Problem
from rayfree.inference.search import Search
from rayfree.inference.steps import Candidates
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.prepared import Prepared
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State

# starts for a further particle, times `effort`
NEAR_HITS = 96
DIRECTIONS = 24
TIMES = 12
# of each kind of start, and of all
KEPT = 3
FINALISTS = 2
SPLITS = np.array(
    [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1], [1, -1, 1], [-1, 1, 1], [1, 1, -1]], float
)
LONGEST_DELAY = 4000.0  # ns, for a likelihood that knows no readout window


class Particles(Estimator):
    """The maximum for one particle as the main columns, and beside them the maximum and evidence of
    each count."""

    most: int = Field(default=2, ge=2, le=3)
    vertex: Literal["separate", "shared"] = "separate"
    # ns, over which a separate particle's time has a flat prior.
    window: float | None = Field(default=None, gt=0)
    odds: float = Field(default=1.0, gt=0)  # of each count, against the one before
    fits_one_source: ClassVar[bool] = False
    calibration: ClassVar[str] = "mle"
    piece_sizes: ClassVar[tuple[int, int]] = (32, 512)

    def check(self, searches: tuple[Search, ...]) -> None:
        search = _widest(searches)
        _together(search.likelihood, 2)
        if search.settings.terms:
            raise InputError(
                "the estimator `particles` takes no `reconstruct.terms`: a term has no norm, and "
                "would shift the odds of each count by any amount."
            )
        if not search.free:
            raise InputError("the estimator `particles` needs a free parameter.")

    def columns(self, hypothesis: Hypothesis) -> list[str]:
        counts = range(1, self.most + 1)
        names = hypothesis.parameters
        each = []
        for count in counts[1:]:
            for n in range(1, count + 1):
                for name in names:
                    each.append(f"{name}_{n}of{count}")
        of_count = [f"{what}_{count}" for what in ("p", "nll", "log_evidence") for count in counts]
        return [*Maximum().columns(hypothesis), "particles", *of_count, *each]

    def estimate(self, problem: Problem) -> Estimates:
        one = Maximum().estimate(problem)
        prepared = problem.prepared
        search = _widest(problem.searches)
        hypothesis = search.hypothesis
        columns = dict(one.columns)
        evidence = []
        own = f"{hypothesis.classes.names[search.number]}_" if hypothesis.classes else ""
        values = {name: columns[own + name] for name in hypothesis.parameters}
        first = hypothesis.states(
            values | ({hypothesis.classes.column: search.number} if hypothesis.classes else {})
        )
        # A class's own columns are on the clock.
        first = hypothesis.later(first, -prepared.time_zero * bool(own))
        best = Candidates.at(prepared.batch_of(search.likelihood), np.arange(len(first)), first)
        for count in range(1, self.most + 1):
            joint = Joint(search, count, self.vertex == "shared")
            best = self._with_one_more(joint, prepared, best) if count > 1 else best
            evidence.append(self._evidence(joint, best))
            columns |= {f"nll_{count}": best.nll, f"log_evidence_{count}": evidence[-1]}
            columns |= _each_particle(joint, prepared, best) if count > 1 else {}
        odds = np.log(self.odds) * np.arange(self.most)[:, None]
        chances = softmax(np.nan_to_num(np.array(evidence), nan=-1e30, neginf=-1e30) + odds, axis=0)
        columns |= {f"p_{count}": chance for count, chance in enumerate(chances, 1)}
        return Estimates(one.status, columns | {"particles": chances.argmax(axis=0) + 1.0})

    def _with_one_more(self, joint: Joint, prepared: Prepared, known: Candidates) -> Candidates:
        search = joint.search
        effort = joint.search.settings.effort
        batch = _together(search.likelihood, joint.count).bind(prepared.events)
        known_states = known.state.reshape(len(known.state), joint.count - 1, -1)
        seeds = []
        for starts in _starts(joint, prepared, known_states):
            inside = joint.inside(starts.reshape(-1, *starts.shape[2:]))
            seeds.append(candidates_at(batch, inside.reshape(*starts.shape[:2], -1), KEPT * effort))
        stages = [
            Stage(KEPT * effort * len(seeds), 5),
            Stage(FINALISTS * effort, search.settings.max_steps // 2, tolerance=2e-3),
        ]
        return maximise(batch, joint.propose, reduce(Candidates.join, seeds), stages).best(1)

    def _evidence(self, joint: Joint, best: Candidates) -> np.ndarray:
        """Returns ln ∫ L π, by Laplace's approximation about each of the count! equal peaks."""
        search = joint.search
        count = joint.count
        likelihood = joint.search.likelihood
        states = best.state.reshape(len(best.state), count, -1)
        log_prior = search.prior.learned.log_density(states, search.prior.region)
        log_prior += search.prior.change.log_ratio(states)
        prior = log_prior.sum(axis=1) - count * search.prior.log_integral
        window = self.window or min(likelihood.timing.span / 2, LONGEST_DELAY)
        if joint.shared:
            further = math.log(likelihood.domain.region.vertex.volume)
        else:
            further = -math.log(window) if "t" in search.free else 0.0
        return (
            prior
            + (count - 1) * further
            + math.lgamma(count + 1)
            + joint.log_width(best)
            - best.nll
        )


def _widest(searches: Sequence[Search]) -> Search:
    """Every particle is of the class with the most parameters, such as a track, which may shrink to
    a cascade."""
    return max(searches, key=lambda search: len(search.free))


@lru_cache(maxsize=8)
def _together(likelihood: Likelihood, count: int) -> Likelihood:
    return likelihood.together(count)


def _starts(joint: Joint, prepared: Prepared, known: np.ndarray) -> list[np.ndarray]:
    """Returns kinds of start (events, starts, count, state_size), with a particle added to the
    `known` ones.
    """
    search = joint.search
    likelihood = joint.search.likelihood
    effort = joint.search.settings.effort
    starts = search.starts
    parent = State(known).log_energy.argmax(axis=1)
    rows = np.arange(len(known))
    brightest = known[rows, parent]

    def beside(new: np.ndarray, share: float, moved: np.ndarray | float = 0.0) -> np.ndarray:
        """The new one takes this share of the brightest one's energy, which may move the other
        way."""
        combined = np.concatenate(
            [np.repeat(known[:, None], new.shape[1], axis=1), new[:, :, None]], axis=2
        )
        State(combined).log_energy[:, :, -1] += math.log(share) * starts.free.log_energy
        State(combined).log_energy[rows, :, parent] += math.log(1 - share) * starts.free.log_energy
        State(combined).vertex[rows, :, parent] -= moved
        State(combined).vertex[:, :, -1] += moved
        return combined

    if joint.shared:
        turned = starts.fan(brightest, DIRECTIONS * effort)
        return [beside(turned, 0.2), beside(turned, 0.5)]
    size = max(likelihood.domain.region.vertex.half)
    steps = np.geomspace(min(likelihood.detector.pitch, size / 8), size / 2.5, 3)[:, None, None]
    moves = (steps * SPLITS / np.linalg.norm(SPLITS, axis=1, keepdims=True)).reshape(
        -1, 3
    ) * starts.free.vertex
    split, later = (
        np.repeat(brightest[:, None], count, axis=1) for count in (len(moves), TIMES * effort)
    )
    events = prepared.events
    if starts.free.time:  # a delayed signal, at the same place
        by_time = np.lexsort((events.time, events.owner))
        steps = (1 + np.sin(np.linspace(-1.5, 1.5, later.shape[1]))) / 2
        hits = by_time[events.offsets[:-1, None] + (steps * events.n_hits[:, None]).astype(int)]
        away = np.linalg.norm(
            likelihood.detector.position[events.sensor[hits]] - State(later).vertex, axis=2
        )
        State(later).time = events.time[hits] - away / likelihood.timing.light_speed
    near = starts.near_hits(prepared, brightest, NEAR_HITS * effort)
    return [beside(split, 0.5, moves), beside(near, 0.3), beside(later, 0.2)]


def _each_particle(joint: Joint, prepared: Prepared, best: Candidates) -> Columns:
    """Returns the particles' columns, from the highest energy down."""
    hypothesis = joint.search.hypothesis
    states = best.state.reshape(len(best.state), joint.count, -1)
    states = np.take_along_axis(
        states, np.argsort(-State(states).log_energy, kind="stable")[..., None], axis=1
    )
    values = hypothesis.values(hypothesis.later(states, prepared.time_zero[:, None]))
    return {
        f"{name}_{n + 1}of{joint.count}": column[:, n]
        for name, column in values.items()
        for n in range(joint.count)
    }
