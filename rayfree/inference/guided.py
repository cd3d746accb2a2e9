"""Maxima and samples that start from the amortised posterior. The likelihood corrects it, and tells where it failed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rayfree.amortised.proposal import Modes
from rayfree.compiled import jit
from rayfree.inference import maximum, mixture, rounds
from rayfree.inference.mixture import Mixture
from rayfree.inference.optimiser import Candidates, best_rows, descend
from rayfree.inference.posterior import Sampler, Schedule, shared_numbers
from rayfree.inference.search import Fit, Search
from rayfree.likelihood.interface import BatchLikelihood, Prepared, nll_of
from rayfree.parameters.coordinates import Space

DRAWS, STARTS, FIRST_STEPS = 8, 2, 2  # for a maximum, times `effort`
BEHIND = 0.5  # in −log L; a start that is further behind after its first steps is dropped
WIDE_STARTS, WIDE_BEHIND = 3, 2.0  # between strings, a short track has more directions that nearly fit
LONGEST_FALL = 40.0  # in −log L, from the best draw to the maximum; beyond it, the proposal had missed the peak
SCHEDULE = Schedule(draws=64, least=1, most=40, inertia=15.0)
WIDER = 1.1  # a proposal that is too wide costs little, and one that is too narrow much


def proposed(searches: Sequence[Search], prepared: Prepared) -> list[Modes] | None:
    """Each search's modes, if all can be guided."""
    proposal = searches[0].likelihood.proposal
    if not (proposal and all(search.can_be_guided for search in searches)):
        return None
    every = proposal.modes(prepared.events)
    return [modes_of(search, every) for search in searches]


def modes_of(search: Search, every: list[Modes]) -> Modes:
    """This class's, with the parameters that it holds at their values."""
    modes, moved = every[search.number], search.hypothesis.slots(search.free)
    centre, root = np.tile(search.starts.typical, (*modes.share.shape, 1)), modes.root.copy()
    centre[..., moved] = modes.centre[..., moved]
    assert search.likelihood.proposal
    root[..., [n for n, slot in enumerate(search.likelihood.proposal.encoding.slots) if slot not in moved], :] = 0
    return modes._replace(centre=centre, root=root)


def draws_of(space: Space, modes: Modes, count: int, wider: float = 1.0) -> np.ndarray:
    """(events, count, state_size)."""
    precision = modes.root.mT @ modes.root / wider**2
    return _draws(space, modes.centre, precision, modes.share.copy(), shared_numbers(0, count, len(space.span)))


@jit
def _draws(
    space: Space, centre: np.ndarray, precision: np.ndarray, share: np.ndarray, numbers: np.ndarray
) -> np.ndarray:
    found = np.empty((len(centre), len(numbers), centre.shape[2]))
    for event in range(len(centre)):
        around = mixture.around(space, centre[event], precision[event], share[event], 1e-3)
        found[event] = mixture.draw(space, around, rounds.dealt(share[event], len(numbers))[0], numbers)
    return found


def maximise(search: Search, prepared: Prepared, modes: Modes) -> tuple[Fit, np.ndarray]:
    """The fit, and for each event whether the proposal served."""
    bound, space, effort = search.bind(prepared), search.space, search.settings.effort
    kept, behind = (WIDE_STARTS, WIDE_BEHIND) if search.wide else (STARTS, BEHIND)
    starts = search.starts.inside(np.hstack([modes.centre, draws_of(space, modes, DRAWS * effort)]))
    event, states = np.arange(len(starts)).repeat(starts.shape[1]), starts.reshape(-1, starts.shape[2])
    rows = best_rows(event, nll_of(bound, event, states), kept * effort)
    candidates = Candidates.at(bound, event[rows], states[rows])
    first = candidates.best(1).nll
    candidates = descend(bound, space, candidates, FIRST_STEPS, maximum.ROUGH)
    best = maximum.polish(bound, space, candidates.best(kept * effort), behind * effort, search.settings.max_steps)
    return Fit(prepared, bound, best, best, best), first - best.nll < LONGEST_FALL


def sampler(search: Search, bound: BatchLikelihood, modes: Modes) -> Sampler:
    """From the proposal, a little widened."""
    precision = modes.root.mT @ modes.root / WIDER**2
    share = 0.94 * modes.share + 0.06 / modes.share.shape[1]
    first: list[Mixture] = [
        mixture.around(search.space, *parts, 0.5) for parts in zip(modes.centre, precision, share, strict=True)
    ]
    draws = max(SCHEDULE.draws, search.settings.effective_samples * 2 // 3)
    return Sampler(search.log_posterior(bound), search.space, first, SCHEDULE._replace(draws=draws))


def peak(search: Search, prepared: Prepared, bound: BatchLikelihood, sampled: Sampler) -> Fit:
    """The maximum near each event's best sample, roughly."""
    best = Candidates.at(bound, np.arange(len(prepared.events)), search.starts.inside(sampled.best_states()))
    best = descend(bound, search.space, best, min(search.settings.max_steps, 15), maximum.ROUGH, bfgs=True)
    return Fit(prepared, bound, best, best, best)
