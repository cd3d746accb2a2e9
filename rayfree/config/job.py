"""The settings of a job."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, Literal

from pydantic import Field, PositiveFloat, model_validator

from rayfree.data.detector import Detector, DetectorSettings
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.layouts.settings import DesignSettings
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.readers.settings import ImportSettings
from rayfree.settings import Settings
from rayfree.simulators.settings import SimulateSettings, SourceSettings
from rayfree.training.settings import TrainSettings


class TrialEvents(Settings):
    """The events that `run` and `sweep` reconstruct."""

    events: int = Field(default=2000, ge=1)
    """How many to simulate; or, in a job from files, the most to take of those held out from
    training."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Of their simulation. The job's own `seed` leaves them as they are."""
    source: SourceSettings | None = None
    """Where they differ from `simulate.source`."""
    detector: DetectorSettings | None = None
    """Another geometry. A model that is not portable is then trained on this detector and
    source."""
    source_as_prior: bool = False
    """In another geometry, fit within the region and prior of the test source, and not in a box
    about the sensors."""
    inputs: ImportSettings | None = None
    """Files to reconstruct instead."""
    exact: bool = False
    """Also fit them with the simulator's exact likelihood."""
    up_close: int = Field(default=0, ge=0, le=12)
    """Show this many in the report: as contours for two parameters, and as corner plots for
    more."""
    showcase: dict[str, float] | None = None
    """Also simulate one event with these parameters, and show it up close."""


TUNE_SPELLINGS = {"loguniform": "log_uniform", "lower": "low", "upper": "high"}


class Distribution(Settings):
    """A range for Optuna to draw from."""

    distribution: Literal["uniform", "log_uniform", "integer"]
    """Between `low` and `high`, both included. Ray Tune's `loguniform`, `lower` and `upper` mean
    the same."""
    low: float
    """The least value."""
    high: float
    """The greatest."""

    @model_validator(mode="before")
    @classmethod
    def _in_our_spelling(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        ours = {TUNE_SPELLINGS.get(key, key): value for key, value in values.items()}
        name = str(ours.get("distribution"))
        return ours | {"distribution": TUNE_SPELLINGS.get(name, name)}

    @model_validator(mode="after")
    def _has_room(self) -> Distribution:
        if not self.low < self.high or (self.distribution == "log_uniform" and self.low <= 0):
            raise ValueError("low should be below high, and positive for log_uniform")
        return self


Figure = Literal["vertex", "time", "direction", "energy", "effective_volume", "speed"]


class SweepSettings(Settings):
    """What `sweep` varies."""

    over: dict[str, list[Any] | Distribution] = Field(min_length=1)
    """Each setting's dotted name, with a list of values or `{distribution, low, high}`. Commas join
    settings."""
    trials: int | None = Field(default=None, ge=1, le=10_000)
    """Have Optuna choose this many. Otherwise every combination of the lists is tried."""
    early_stopping: bool = False
    """Stop trials whose likelihood is behind the others' after the same number of epochs."""
    objective: dict[Figure, PositiveFloat] | None = Field(default=None, min_length=1)
    """The weights of the figures that rank the trials: `vertex`, `time`, `direction`, `energy`,
    `effective_volume` and `speed`. By default the four errors count alike, or in a sweep over
    detectors, `design.weights`."""
    seeds: int = Field(default=3, ge=1, le=20)
    """The three leading trials are trained with so many seeds, to tell a winner from luck."""
    concurrent: int | None = Field(default=None, ge=1)
    """Trials at once. By default as many as there is room for."""

    @model_validator(mode="after")
    def _can_be_counted(self) -> SweepSettings:
        size = 1
        for name, values in self.over.items():
            if isinstance(values, Distribution) and self.trials is None:
                raise ValueError(
                    f"{name} is a distribution, so `trials` should say how many to draw"
                )
            size *= len(values) if isinstance(values, list) else 1
        if not size or (size > 10_000 and self.trials is None):
            raise ValueError(f"makes {size:,} trials, and should make 1 to 10,000")
        if all(isinstance(values, list) for values in self.over.values()) and size <= (
            self.trials or 0
        ):
            raise ValueError(f"has just {size} combinations: leave out `trials` to try them all")
        return self

    @property
    def keys(self) -> list[str]:
        """Returns the dotted name of every setting that is swept."""
        return [key.strip() for keys in self.over for key in keys.split(",")]

    def could_draw(self, changes: dict[str, Any]) -> bool:
        """Says whether these are values of the swept settings, and of no others."""
        return set(changes) == set(self.over) and all(
            changes[key] in values
            if isinstance(values, list)
            else values.low <= changes[key] <= values.high
            for key, values in self.over.items()
        )

    def grid(self) -> list[dict[str, Any]]:
        """Returns every combination; of a distribution, its two ends."""
        choices = [
            [v.low, v.high] if isinstance(v, Distribution) else v for v in self.over.values()
        ]
        combinations = itertools.islice(itertools.product(*choices), 10_000)
        return list(
            {
                str(values): dict(zip(self.over, values, strict=True)) for values in combinations
            }.values()
        )


class Job(Settings):
    """A job's sections are listed below."""

    name: str = Field(default="job", min_length=1, max_length=200, coerce_numbers_to_str=True)
    """In the report and in MLflow. By default the file's name."""
    seed: int = Field(default=0, ge=0, lt=2**63)
    """Of the training, and of the simulation of its events."""
    detector: DetectorSettings = DetectorSettings()
    hypothesis: Hypothesis = Hypothesis()
    simulate: SimulateSettings | None = None
    inputs: ImportSettings | None = None
    train: TrainSettings = TrainSettings()
    test: TrialEvents = TrialEvents()
    reconstruct: ReconstructSettings = ReconstructSettings()
    sweep: SweepSettings | None = None
    design: DesignSettings | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _test_source_inherits(cls, values: Any, validate: Callable[[Any], Job]) -> Job:
        try:
            own = set(values["test"]["source"])
            source = {**values["simulate"]["source"], **values["test"]["source"]}
        except (KeyError, TypeError):
            return validate(values)
        job = validate({**values, "test": {**values["test"], "source": source}})
        assert job.test.source
        # So that it follows a later change of the other.
        job.test.source.model_fields_set.intersection_update(own)
        return job

    @model_validator(mode="after")
    def _parts_agree(self) -> Job:
        test = self.test
        if self.simulate and self.inputs:
            raise ValueError("a job has either `simulate` or `inputs`, not both")
        if (test.source or test.detector or test.showcase) and not self.simulate:
            raise ValueError("test.source, test.detector and test.showcase need a simulator")
        if test.exact and not self.has_exact:
            raise ValueError(
                "test.exact needs the reference simulator, and a source that is no line: nothing "
                "else has an exact likelihood"
            )
        if test.showcase and set(test.showcase) != set(self.hypothesis.parameters):
            raise ValueError(f"test.showcase should give {', '.join(self.hypothesis.parameters)}")
        for name in self.reconstruct.fix:
            if name not in self.hypothesis.parameters:
                raise ValueError(f'reconstruct.fix: "{name}" is not one of hypothesis.parameters')
        asks_for_volume = self.sweep and "effective_volume" in (self.sweep.objective or {})
        if asks_for_volume and not (self.simulate and not self.simulate.tank and not test.inputs):
            raise ValueError("sweep.objective: an effective volume needs a simulator, and no tank")
        if self.simulate:
            self.simulate.check_hypothesis(self.hypothesis)
        if self.simulate and self.simulate.tank:
            sources = [source for source in (self.simulate.source, test.source) if source]
            if max(source.energy[1] for source in sources) > 0.1:
                raise ValueError("the tank takes energies up to 0.1 GeV, and `energy` is in GeV")
        return self

    @property
    def has_exact(self) -> bool:
        is_reference = self.simulate is not None and self.simulate.simulator_name == "reference"
        return is_reference and not self.hypothesis.light_source.crossing()

    @property
    def simulator(self) -> SimulateSettings:
        if self.simulate is None:
            raise InputError(
                f"the job {self.name} has no simulator: it lacks the section `simulate`."
            )
        return self.simulate

    def build_detector(self) -> Detector:
        from rayfree.readers.geometry import read_geometry

        return self.detector.build(
            read_geometry(self.detector.file) if self.detector.file else None
        )

    def for_test_events(self) -> Job:
        """Returns the job whose simulator makes the events to reconstruct."""
        changes = {"events": self.test.events, "source": self.test.source or self.simulator.source}
        if self.reconstruct.conditions:
            conditions = {"conditions": self.reconstruct.conditions}
        else:
            conditions = {}
        simulate = self.simulator.model_copy(update=changes | conditions)
        detector = self.test.detector or self.detector
        return self.model_copy(
            update={"simulate": simulate, "detector": detector, "seed": self.test.seed}
        )

    def for_training(self) -> Job:
        portable = (
            self.train.formulation != "all_sensor" and self.train.features.absolute is not True
        )
        if portable or self.test.detector is None:
            return self
        job = self.for_test_events()
        simulate = job.simulator.model_copy(update={"events": self.simulator.events})
        return job.model_copy(update={"simulate": simulate, "seed": self.seed})

    @property
    def sweep_weights(self) -> dict[str, float]:
        """Returns the weight of each figure by which a sweep's trials are ranked."""
        assert self.sweep
        if self.sweep.objective:
            return {str(name): weight for name, weight in self.sweep.objective.items()}
        if any(key.removeprefix("test.").startswith("detector") for key in self.sweep.keys):
            return (self.design or DesignSettings()).weights.model_dump()
        return dict.fromkeys(("vertex", "time", "direction", "energy"), 1.0)
