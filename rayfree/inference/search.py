"""The search of one class of hypotheses: its seeder, maximiser and sampler, put together."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from rayfree.data.detector import Detector
from rayfree.errors import InputError, suggestion
from rayfree.inference.choices import FitChoices
from rayfree.inference.maximiser import Propose, Stage, candidates_at, maximise, polishing
from rayfree.inference.mixture import Mixture
from rayfree.inference.priors import ChangedPrior, PriorChange
from rayfree.inference.sampler import Climb, LogDensity, Sampler, Schedule, log_posterior
from rayfree.inference.seeder import Seeder
from rayfree.inference.settings import FitSettings
from rayfree.inference.starts import Starts
from rayfree.inference.steps import Candidates, propose
from rayfree.likelihood.interface import BatchLikelihood, Likelihood, Modes
from rayfree.likelihood.nuisances import OverNuisances, points_of
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.terms import Term, WithTerms
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.coordinates import Space, held_parameters
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Prior

# Candidates that are kept, and how far in −log L they may be behind the best; all times `effort`.
SURVIVORS = 3
FINALISTS = 2
HOPELESS = 6.0
GUIDED_STARTS = {False: 2, True: 3}  # by `wide`: between strings, more directions nearly fit
GUIDED_HOPELESS = {False: 0.5, True: 2.0}

LONGEST_FALL = 40.0  # in −log L, from the guide's best draw; beyond it, the guide missed the peak
DRAWS_PER_ROUND = 350
LINE_DRAWS_PER_ROUND = 160
LINE_POWER = 0.5  # of the posterior, for a line's first round
COOLING = (0.15, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85)  # the posterior's power, in the first rounds


@dataclass(frozen=True)
class Fit:
    """A batch of events with their maxima. Times count from each event's `time_zero`."""

    prepared: Prepared
    batch: BatchLikelihood
    best: Candidates
    located: Candidates  # the search's earlier candidates, on which a sampler starts
    explored: Candidates


@dataclass(frozen=True)
class ClassOdds:
    """A class's place among the hypothesis's, and what its probability is computed with."""

    number: int = 0
    prior_odds: float = 1.0
    reweighting: float = 1.0  # its prior share, over its share of the training events
    sharpness: float = 1.0  # of `tempered`
    compression: float = 0.0
    by_classifier: bool = False  # whose log-odds then stand in for the evidences

    @classmethod
    def of(cls, number: int, trained: ClassPrior, share: float) -> ClassOdds:
        prior_odds = share * np.exp(trained.offset)
        return cls(
            number, prior_odds, share / trained.share, trained.sharpness, trained.compression
        )


@dataclass(frozen=True, eq=False)
class Search:
    """What a class's fits share: held parameters, free coordinates, starts and prior."""

    likelihood: Likelihood
    settings: FitSettings
    choices: FitChoices
    odds: ClassOdds
    terms: Mapping[str, Term]
    held: Mapping[str, float]
    starts: Starts
    prior: Prior | ChangedPrior
    log_prior_integral: Callable[[], float]
    variants: Callable[[], list[Likelihood]]  # at each value of the marginalised nuisances
    wide: bool = False  # whether it looks beyond the centre of the light, and expects far modes

    @classmethod
    def of(
        cls,
        likelihood: Likelihood,
        settings: FitSettings,
        choices: FitChoices,
        odds: ClassOdds | None = None,
    ) -> Search:
        odds = odds or ClassOdds()
        hypothesis = likelihood.hypothesis
        region = likelihood.domain.region
        timing = likelihood.timing
        held = held_parameters(hypothesis, region, settings.fix)
        time_span = max(max(region.vertex.half) / timing.light_speed, 3 * timing.scale)
        space = Space.of(hypothesis, region, held, time_span)
        starts = Starts.of(likelihood, space, held, odds.number)
        prior = likelihood.domain.prior
        if choices.flat_prior:
            prior = Prior.power_law(region, 0)
        integral = cache(partial(prior.log_integral, region, hypothesis))
        terms = settings.made_terms()
        changed: Prior | ChangedPrior = prior
        if change := _prior_change(likelihood, settings):
            is_maximum = choices.estimator == "mle" and change.is_users
            changed = ChangedPrior(prior, change.from_prior(prior, region), is_maximum)
            terms |= {"prior": change} if is_maximum else {}
        variants = _variants(likelihood, settings)
        return cls(
            likelihood, settings, choices, odds, terms, held, starts, changed, integral, variants
        )

    @property
    def hypothesis(self) -> Hypothesis:
        return self.starts.hypothesis

    @property
    def number(self) -> int:
        return self.odds.number

    @property
    def free(self) -> list[str]:
        return [name for name in self.hypothesis.parameters if name not in self.held]

    @property
    def space(self) -> Space:
        return self.starts.space

    @property
    def propose(self) -> Propose:
        return partial(propose, self.space)

    def on(self, detector: Detector, choices: FitChoices) -> Search:
        """Under a run's conditions."""
        starts = replace(self.starts, detector=detector)
        likelihood = self.likelihood.on(detector)
        variants = _variants(likelihood, self.settings)
        return replace(
            self, likelihood=likelihood, starts=starts, choices=choices, variants=variants
        )

    def bind(self, prepared: Prepared) -> BatchLikelihood:
        return self._with_terms(prepared.batch_of(self.likelihood), prepared)

    def marginal(self, prepared: Prepared) -> BatchLikelihood:
        """Acts as `bind`, but for samples: it averages over the nuisances that have a prior."""
        if not (variants := self.variants()):
            return self.bind(prepared)
        return self._with_terms(OverNuisances(list(map(prepared.batch_of, variants))), prepared)

    def _with_terms(self, batch: BatchLikelihood, prepared: Prepared) -> BatchLikelihood:
        return WithTerms(batch, self.terms, self.hypothesis, prepared) if self.terms else batch

    def log_posterior(self, batch: BatchLikelihood) -> LogDensity:
        return log_posterior(batch, self.likelihood.domain.region, self.prior, self.space)

    def own_modes(self, of_every_class: Sequence[Modes]) -> Modes:
        """This class's, with the parameters that it holds at their values."""
        assert self.likelihood.guide
        modes = of_every_class[self.number]
        moved = self.hypothesis.slots(self.free)
        centre = np.tile(self.starts.typical, (*modes.share.shape, 1))
        centre[..., moved] = modes.centre[..., moved]
        root = modes.root.copy()
        for row, slot in enumerate(self.likelihood.guide.encoding.slots):
            if slot not in moved:
                root[..., row, :] = 0
        return modes._replace(centre=centre, root=root)

    def maximise(self, prepared: Prepared) -> Fit:
        """Finds each event's maximum from the hits alone."""
        effort = self.settings.effort * (2 if self.wide and not self.starts.slides else 1)
        seeder = self._seeder(prepared, effort)
        batch = seeder.batch
        if not self.free:
            best = candidates_at(batch, self.starts.vertices(prepared, 0)[:, :1])
            best.edm[:] = 0
            return Fit(prepared, batch, best, best, best)
        if self.starts.slides:
            located = explored = seeder.along_lines()
        else:
            located = seeder.located()
            explored = seeder.explored(located, self.wide)
        survivors = maximise(batch, self.propose, explored, [Stage(SURVIVORS * effort, 5)])
        if self.space.turns and not self.starts.slides:
            survivors = survivors.join(seeder.turned_round(survivors))
        stages = polishing(FINALISTS * effort, HOPELESS * effort, self.settings.max_steps)
        best = maximise(batch, self.propose, survivors, stages)
        return Fit(prepared, batch, best, located, explored)

    def maximise_from(self, prepared: Prepared, modes: Modes) -> tuple[Fit, np.ndarray]:
        """Finds each event's maximum from the guide.

        Also says, for each event, whether the guide was near the peak.
        """
        effort = self.settings.effort
        seeder = self._seeder(prepared, effort)
        kept = GUIDED_STARTS[self.wide] * effort
        seeds = seeder.guided(modes, kept)
        finish = polishing(kept, GUIDED_HOPELESS[self.wide] * effort, self.settings.max_steps)
        best = maximise(seeder.batch, self.propose, seeds, [Stage(kept, 2), *finish])
        was_near = seeds.best(1).nll - best.nll < LONGEST_FALL
        return Fit(prepared, seeder.batch, best, best, best), was_near

    def peak_near(self, prepared: Prepared, states: np.ndarray) -> Fit:
        """The maximum near one state of each event, roughly."""
        batch = self.bind(prepared)
        seeds = candidates_at(batch, self.starts.inside(states)[:, None])
        stage = Stage(1, min(self.settings.max_steps, 15), bfgs=True)
        best = maximise(batch, self.propose, seeds, [stage])
        return Fit(prepared, batch, best, best, best)

    def sampler(self, fit: Fit, wanted: int) -> Sampler:
        """One that starts on the modes that a fit met."""
        effort = self.settings.effort
        cooling: Sequence[float] = COOLING if self.wide else ()
        draws = DRAWS_PER_ROUND
        least_rounds = max(4, len(cooling) + 1)
        if self.starts.slides:  # its starts have found the far modes already
            cooling = (LINE_POWER,)
            draws = LINE_DRAWS_PER_ROUND
            least_rounds = 3
        power = cooling[0] if cooling else 1
        seeder = self._seeder(fit.prepared, effort)
        first = seeder.mixtures_about(fit.best, fit.explored, fit.located, effort, power)
        schedule = Schedule(max(draws, wanted), least_rounds, cooling=cooling)
        return self._sampler(fit.prepared, first, schedule)

    def sampler_from(self, prepared: Prepared, modes: Modes) -> Sampler:
        """One that starts on the guide."""
        seeder = self._seeder(prepared, self.settings.effort)
        draws = 64 * max(round(self.choices.effective_samples / 100), 1)
        schedule = Schedule(draws, least_rounds=1, inertia=15.0)
        first = seeder.mixtures_of(modes)
        return self._sampler(prepared, first, schedule, seeder.peaks_near)

    def _sampler(
        self,
        prepared: Prepared,
        first: Sequence[Mixture],
        schedule: Schedule,
        climb: Climb | None = None,
    ) -> Sampler:
        log_density = self.log_posterior(self.marginal(prepared))
        return Sampler(log_density, self.space, first, schedule, prepared.events.n_hits, climb)

    def _seeder(self, prepared: Prepared, effort: int) -> Seeder:
        return Seeder(self.bind(prepared), prepared, self.starts, self.propose, effort)


def _prior_change(likelihood: Likelihood, settings: FitSettings) -> PriorChange | None:
    """None too where the prior is of a particle that the light only hints at."""
    metadata = likelihood.model.metadata if isinstance(likelihood, TrainedLikelihood) else None
    if metadata and metadata.hidden:
        return None
    region = metadata.region if metadata else likelihood.domain.region  # not a wider search's
    energies = (region.low[0], region.high[0])
    return PriorChange.of(
        settings, likelihood.hypothesis, energies, metadata.weight_by_energy if metadata else None
    )


def _variants(likelihood: Likelihood, settings: FitSettings) -> Callable[[], list[Likelihood]]:
    if not isinstance(likelihood, TrainedLikelihood):
        return list
    points = points_of(likelihood.model.metadata, settings.nuisances)

    @cache
    def variants() -> list[Likelihood]:
        return [likelihood.on(likelihood.detector.with_nuisances(point)) for point in points]

    return variants


def searches_of(likelihood: Likelihood, settings: FitSettings, choices: FitChoices) -> list[Search]:
    """One for each class that the settings leave possible."""
    classes = likelihood.domain.classes
    names = [one.name for one in classes]
    for name in settings.class_priors:
        if name not in names:
            known = suggestion(name, names) if names else "It has none."
            raise InputError(f'reconstruct.class_priors: the model has no class "{name}". {known}')
    if not classes:
        return [Search.of(likelihood, settings, choices)]
    searches = []
    has_classifier = isinstance(likelihood, TrainedLikelihood) and likelihood.model.has_classifier
    # It knows only free fits of all classes.
    has_all = not settings.class_priors or all(map(settings.class_priors.get, names))
    classifier_holds = has_all and not (settings.fix or settings.terms)
    refusal = InputError("reconstruct.class_priors leaves no class.")
    for number, one in enumerate(classes):
        share = settings.class_priors.get(one.name, 0.0) if settings.class_priors else one.share
        if not share:
            continue
        odds = ClassOdds.of(number, one, share)
        if has_classifier and classifier_holds:
            odds = replace(odds, by_classifier=True)
        elif has_classifier:  # the measured constants are its own, and do not suit the evidences
            odds = ClassOdds(number, share, odds.reweighting)
        try:
            searches.append(Search.of(likelihood.of_class(number), settings, choices, odds))
        except InputError as error:  # a fixed parameter rules the class out
            refusal = error
    if not searches:
        raise refusal
    return searches


def guide_modes(searches: Sequence[Search], prepared: Prepared) -> list[Modes] | None:
    """Each search's modes; or None where fits are not guided."""
    guide = searches[0].likelihood.guide
    if not (guide and searches[0].choices.guided and all(search.free for search in searches)):
        return None
    of_every_class = guide.modes(prepared.events)
    return [search.own_modes(of_every_class) for search in searches]
