"""The checks of a learned likelihood: a fit's p-value, its rivals, and the status that follows."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rayfree.choices import Chooser
from rayfree.inference import goodness, rivals
from rayfree.inference.checks import ENERGY_BEYOND, Checks, Judgement, rows_by_class
from rayfree.inference.ends import stops_too_soon
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.fast_check import quick_judgement
from rayfree.inference.hot_sensors import hot_sensors
from rayfree.inference.problem import Problem
from rayfree.inference.search import Search
from rayfree.inference.settings import FitSettings
from rayfree.likelihood.interface import Likelihood
from rayfree.likelihood.prepared import Prepared
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.model.metadata import Metadata

DOUBTFUL_P_VALUE = 0.1  # below it, a source outside is sought even where no start is promising
NOTHING_OUTSIDE = -20.0  # the least `outside_evidence`
LEAST_SIGNAL_EVIDENCE = 3.0
MOST_ENERGY_PULL = 2.0  # by how many of its errors the likelihood may peak beyond a trained energy
LEAST_P_VALUE = {"calibrated": 1e-4, "uncalibrated": 1e-10}
UNMEASURED_OUTSIDE_EVIDENCE = 6.0
LEAST_OUTSIDE_EVIDENCE = 3.0  # that flags a fit; with less, its intervals reach outside


class Limits(NamedTuple):
    """These are the least p-value and the most evidence from outside that a sound fit has."""

    least_p_value: float
    most_outside_evidence: float

    @classmethod
    def of(cls, metadata: Metadata, settings: FitSettings, chooser: Chooser) -> Limits:
        kind = "calibrated" if metadata.misfits else "uncalibrated"
        why = f"the model's p-values are {kind}"
        name = "reconstruct.least_p_value"
        least_p_value = chooser.settle(name, settings.least_p_value, LEAST_P_VALUE[kind], why)

        most = UNMEASURED_OUTSIDE_EVIDENCE
        why = "the model has not measured it"
        if metadata.outside_evidence is not None:
            most = max(metadata.outside_evidence, LEAST_OUTSIDE_EVIDENCE)
            why = "few of the calibration events have more"
        name = "reconstruct.most_outside_evidence"
        return cls(least_p_value, chooser.settle(name, settings.most_outside_evidence, most, why))


class ModelChecks(Checks):
    """They check the fits of one learned likelihood.

    Only a fit of one source has rivals, and only there is light that it leaves over a hot sensor's.
    """

    def __init__(
        self,
        likelihood: TrainedLikelihood,
        searches: tuple[Search, ...],
        limits: Limits,
        of_one_source: bool,
    ) -> None:
        self.likelihood = likelihood
        self.searches = searches
        self.limits = limits
        self.has_rivals = of_one_source
        # A burst of light looks just like a hot sensor.
        is_smooth = likelihood.knows_charges and not likelihood.readout.bursts
        self.finds_hot_sensors = of_one_source and is_smooth
        self.column_names = list(goodness.COLUMNS)
        if self.has_rivals:
            self.column_names += [
                "outside_evidence",
                ENERGY_BEYOND,
                *["signal_evidence"] * likelihood.knows_noise,
            ]

    @cached_property
    def wider(self) -> dict[Search, Search]:
        """Returns each class's search, with room beyond the trained region."""
        return {search: rivals.wider_search(search) for search in self.searches}

    @cached_property
    def _noise_alone(self) -> Likelihood:
        return rivals.of_noise_alone(self.searches[0].likelihood)

    def judge(self, problem: Problem, estimates: Estimates, summary: Columns) -> Judgement:
        finite = super().judge(problem, estimates, summary)
        peaks = problem.hypothesis.states(summary) if estimates.maxima is None else estimates.maxima
        judgement = self.at_peaks(problem.prepared, peaks, finite.status)
        return judgement._replace(columns=judgement.columns | finite.columns)

    def judge_quickly(self, problem: Problem, estimates: Estimates, summary: Columns) -> Judgement:
        return quick_judgement(problem.prepared, self.wider, self.at_peaks, summary)

    def hot_sensors(self, problem: Problem, peaks: np.ndarray) -> list[tuple[int, ...]]:
        if not self.finds_hot_sensors:
            return super().hot_sensors(problem, peaks)
        return hot_sensors(self.likelihood, problem.prepared.events, peaks)

    def at_peaks(self, prepared: Prepared, peaks: np.ndarray, status: np.ndarray) -> Judgement:
        """Checks these events at their maxima. A finished fit that fails gets a worse status."""
        columns = {name: np.full(len(peaks), np.nan) for name in self.column_names}
        to_rival = np.zeros(peaks.shape)
        flag = np.full(len(peaks), "", object)
        for search, rows in rows_by_class(self.searches, peaks):
            flag[rows], own_columns, to_rival[rows] = self._of_class(search, prepared, rows, peaks)
            for name, values in own_columns.items():
                columns[name][rows] = values
        is_finished = ~np.isin(status, ("not_converged", "not_mixed"))
        return Judgement(np.where(is_finished & (flag != ""), flag, status), columns, to_rival)

    def _of_class(
        self, search: Search, prepared: Prepared, rows: np.ndarray, every_peak: np.ndarray
    ) -> Judgement:
        """The status is empty where nothing speaks against a fit."""
        assert isinstance(search.likelihood, TrainedLikelihood)
        peaks = every_peak[rows]
        events = prepared.events if len(rows) == len(every_peak) else prepared.events.take(rows)
        columns, is_cut_off = goodness.goodness(search.likelihood, events, peaks)
        flag = np.full(len(rows), "", object)
        flag[is_cut_off | (columns["p_value"] < self.limits.least_p_value)] = "poor_fit"
        to_rival = np.zeros(peaks.shape)
        if not self.has_rivals:
            return Judgement(flag, columns, to_rival)

        evidence = np.full(len(rows), NOTHING_OUTSIDE)
        columns[ENERGY_BEYOND] = np.zeros(len(rows))
        if search.free:
            is_doubtful = columns["p_value"] < DOUBTFUL_P_VALUE
            outside = rivals.outside(search, self.wider[search], prepared, rows, peaks, is_doubtful)
            evidence = np.fmax(outside.evidence, NOTHING_OUTSIDE)
            to_rival[evidence > 0] = (outside.state - peaks)[evidence > 0]
            flag[evidence > self.limits.most_outside_evidence] = "outside_training"
            is_beyond = abs(outside.energy_pull) > MOST_ENERGY_PULL
            flag[is_beyond] = "outside_training"
            columns[ENERGY_BEYOND][is_beyond] = np.sign(outside.energy_pull[is_beyond])
            is_spent = stops_too_soon(search.likelihood, events, peaks)
            flag[is_spent] = "outside_training"
            columns[ENERGY_BEYOND][is_spent] = -1
        columns["outside_evidence"] = evidence

        if self.likelihood.knows_noise:
            columns["signal_evidence"] = rivals.signal_evidence(
                search, self._noise_alone, self.likelihood.noise_window, prepared, rows, peaks
            )
            flag[columns["signal_evidence"] < LEAST_SIGNAL_EVIDENCE] = "noise"
        return Judgement(flag, columns, to_rival)
