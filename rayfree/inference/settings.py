"""The settings of reconstruction."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from rayfree.data.events import MOST_HITS
from rayfree.errors import InputError
from rayfree.likelihood.nuisances import Normal, marginalised
from rayfree.likelihood.placement import PlacementSettings
from rayfree.likelihood.terms import Term
from rayfree.plugins import ESTIMATORS, TERMS
from rayfree.settings import AUTO, Auto, Range, TableOrPath


def _named(function: Any) -> Any:
    if not callable(function):
        return function
    if "<" in function.__qualname__:
        raise ValueError("should be a function that has a name, at the top level of a module")
    return f"{function.__module__}:{function.__qualname__}"


def _number_or_table(value: Any) -> Any:
    try:
        return float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        return value


class FitSettings(PlacementSettings):
    """How events are fitted, on whatever hardware."""

    estimator: Annotated[str, AfterValidator(ESTIMATORS.plain)] = "posterior"
    """`posterior` for medians and intervals, `mle` for the likelihood's maximum, `fast` for the
    proposal net alone, `particles` for several in one event, or a plugin."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The settings of the estimator `particles`, or of a plugin."""
    terms: tuple[dict[str, Any], ...] = ()
    """Plugins to add to −log L, each as `{use: NAME}` with its own settings beside that."""
    class_priors: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Each class's relative frequency, in place of the training sample's. A class that is not named
    is ruled out."""
    fix: dict[str, float] = Field(default_factory=dict)
    """Parameters to hold, and their values."""
    effort: int = Field(default=1, ge=1, le=50)
    """Multiplies the number of starting points, and so the time. Above 1, a guided maximum gets the
    full search too."""
    guided: bool = True
    """Start from the model's proposal net, where it has one. Otherwise every event gets the
    full search."""
    guide_tolerance: float = Field(default=0.02, ge=0)
    """The estimator `fast` gives way to `posterior` once an event's sensors differ from the
    training's by this share, counting those that are off and changes of efficiency or noise."""
    wide_search: bool | Auto = AUTO
    """Also start from near single hits, and expect far modes. `auto` does so for rates in over 320
    sensors, where they leave gaps or an event has much noise. The column `wide_search` tells."""
    point_estimate: Literal["auto", "median", "geometric_median", "sharp"] = AUTO
    """Of a posterior's vertex and direction. `median` is each coordinate's, with the mean
    direction. `auto` takes `geometric_median` wherever the search is wide; and for classes with
    latent parameters `sharp`, with which every parameter leans to the narrowest peak."""
    widen: bool = True
    """Read intervals and errors through the model's calibration."""
    of_light: bool = False
    """For a model with latent parameters: give those of the light, and not of the particle."""
    max_steps: int = Field(default=100, ge=0)
    """Of the last stage of a fit. One that needs more is `not_converged`."""
    effective_samples: Annotated[int, Field(ge=20, le=100_000)] | Auto = AUTO
    """The posterior is sampled until it has this many. With under a fifth of them it is
    `not_mixed`. `auto` is 80 for a guided fit under its own prior, 120 for a line, and otherwise
    250."""
    prior: Literal["training", "flat"] = "training"
    """The `training` distribution, or `flat` within the trained region. Both are flat in time."""
    spectrum: Annotated[float | TableOrPath, BeforeValidator(_number_or_table)] = None
    """The prior in energy, in place of the simulation's: the index of dN/dE ∝ E^−index, or a table
    with the columns `energy` in GeV and `flux` per GeV."""
    zenith_flux: TableOrPath = None
    """The prior in zenith: a table with the columns `zenith` in rad and `flux` per solid angle."""
    prior_function: Annotated[str | None, BeforeValidator(_named)] = None
    """A function, as `module:name`, by which the prior is multiplied. It gets arrays of the
    parameters by name, time aside."""
    nuisances: dict[str, Range | Normal] = Field(default_factory=dict)
    """For each nuisance: a value to hold it at; or a prior to marginalise it under, as `[low,
    high]` or `{mean: …, sigma: …}`. Every model has `overall_efficiency` and `overall_noise`."""
    min_charge: float = Field(default=3.0, gt=0)
    """An event with fewer photo-electrons is `too_few_hits`."""
    max_hits: int = Field(default=2_000_000, ge=1, le=MOST_HITS)
    """An event with more is `too_many_hits`."""
    sensors_off: tuple[int | str, ...] = ()
    """Ids of sensors to leave out of the likelihood."""
    exclusions: TableOrPath = None
    """A table of the sensors or time windows to leave out of single events, or in Python a
    frame."""
    window: Range | None = None
    """The first and the last time at which hits were recorded, in ns on the hits' own clock. Give
    it where the readout is shorter than in the training events."""
    adapt: bool = True
    """Take the dead sensors, the noise and the readout window from the sample, where it shows them
    to differ from the training's. Without it, no fit depends on the other events."""
    pointing_error: float = Field(default=0.0, ge=0, le=30)
    """σ of the detector's own orientation along each axis of the sky, in degrees. It widens the
    cones, the angles' intervals and sky maps."""
    any_hits: bool = False
    """Fit a sample though its hits are grossly unlike those that the model was trained on."""
    conditions: TableOrPath = None
    """A table of how the sensors differ from run to run, or in Python a frame. A job's simulated
    test events are made under it too."""
    run_column: str | None = None
    """The events' carried column that this table is keyed by. By default `run`, or for `start`,
    `event_time`."""
    goodness: bool = True
    """Check each fit against its event. That gives it a `p_value`, finds hot sensors, and gives the
    statuses `poor_fit`, `outside_training` and `noise`. `fast` gets a quicker check."""
    least_p_value: Annotated[float, Field(ge=0, lt=1)] | Auto = AUTO
    """A fit with less is `poor_fit`. `auto` is 1e-4, or 1e-10 for a model that is not
    calibrated."""
    most_outside_evidence: float | Auto = AUTO
    """A fit with more `outside_evidence` is `outside_training`. `auto` is what few of the model's
    calibration events exceed."""

    @property
    def tables(self) -> dict[str, Any]:
        """Returns the tables that are given, by their keys."""
        tables: dict[str, Any] = {
            "conditions": self.conditions,
            "exclusions": self.exclusions,
            "zenith_flux": self.zenith_flux,
        }
        if not isinstance(self.spectrum, float):
            tables["spectrum"] = self.spectrum
        return {key: table for key, table in tables.items() if table}

    def refuse_idle_keys(self, has_classes: bool, has_latent: bool = False) -> None:
        """Refuses a key that is set, and that cannot change the fits of such a model."""
        given = self.model_dump(exclude_defaults=True)
        idle: list[str] = []
        if not self.is_sampled:
            idle = ["effective_samples", "point_estimate"]
        if self.estimator == "mle" and not has_classes:
            idle += ["prior"]
        for key in set(idle) & set(given):
            raise InputError(
                f"reconstruct.{key} is for posteriors, and has no effect on {self.estimator}."
            )
        if not self.is_sampled and (names := marginalised(self.nuisances)):
            raise InputError(
                f"a maximum cannot marginalise {names[0]}. Give it one value, or use the estimator "
                "`posterior`."
            )
        if "guide_tolerance" in given and not ESTIMATORS.load(self.estimator).is_amortised:
            raise InputError(
                "reconstruct.guide_tolerance is for the estimator `fast`. Others correct the "
                "proposal net by the likelihood, under any conditions."
            )
        if has_latent and self.of_light and self.has_own_prior:
            raise InputError(
                "a spectrum or a prior is the particle's, and has no effect with "
                "reconstruct.of_light."
            )
        if self.run_column and not self.conditions:
            raise InputError("reconstruct.run_column has no effect without reconstruct.conditions.")

    @property
    def changes_prior(self) -> bool:
        """Says whether the prior of the parameters is another than that of the training events."""
        return self.has_own_prior or self.prior == "flat"

    @property
    def has_own_prior(self) -> bool:
        """Says whether the user gives a factor of the prior."""
        return bool(self.spectrum is not None or self.zenith_flux or self.prior_function)

    @property
    def is_sampled(self) -> bool:
        """Says whether the estimator gives a posterior."""
        return ESTIMATORS.load(self.estimator).is_sampled

    def check_plugins(self) -> None:
        ESTIMATORS.make(self.estimator, self.options)
        self.made_terms()

    def made_terms(self) -> dict[str, Term]:
        """Returns the terms, by the name that each has in a scan."""
        made: dict[str, Term] = {}
        for term in self.terms:
            if "use" not in term:
                raise InputError("reconstruct.terms: each should name its plugin, as `use: NAME`.")
            plugin = TERMS.plain(str(term["use"]))
            name = plugin.rpartition(":")[2].lower()
            name += f"_{len(made) + 1}" if name in (*made, "hit", "charge", "total") else ""
            made[name] = TERMS.make(
                plugin, {key: value for key, value in term.items() if key != "use"}
            )
        return made


class ReconstructSettings(FitSettings):
    """How events are fitted."""

    backend: Literal["compiled", "torch"] = "compiled"
    """The CPU kernel, or plain torch. Asking for GPUs selects torch."""
    workers: int | None = Field(default=None, ge=1)
    """Actors. By default one for each core, on nodes that join later too."""
    gpus: float = Field(default=0.0, ge=0)
    """GPUs for each actor, fractions too."""
    mixed_precision: bool = False
    """Run torch's hidden layers in bfloat16. It suits the posterior; a maximum needs a smoother
    surface."""

    @model_validator(mode="after")
    def _precision_is_torchs(self) -> Self:
        if self.mixed_precision and self.backend != "torch" and not self.gpus:
            raise ValueError("mixed_precision needs `backend: torch`, or GPUs")
        return self
