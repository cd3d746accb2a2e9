"""The settings of reconstruction."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from rayfree.errors import InputError
from rayfree.likelihood.terms import Term
from rayfree.plugins import ESTIMATORS, TERMS
from rayfree.settings import Settings, added

GUIDED_SAMPLES = 100


class FitSettings(Settings):
    """How events are fitted, on whatever hardware."""

    estimator: Annotated[str, AfterValidator(ESTIMATORS.plain)] = "mle"
    """`mle` for the likelihood's maximum, `posterior` for medians and intervals, `fast` for those of the amortised
    posterior alone, `particles` for several in one event, or a plugin."""
    options: dict[str, Any] = added({})
    """The settings of the estimator `particles`, or of a plugin."""
    terms: tuple[dict[str, Any], ...] = added(())
    """Plugins to add to −log L, each as `{use: NAME}` with its own settings beside that."""
    class_priors: dict[str, Annotated[float, Field(ge=0)]] = added({})
    """Each class's relative frequency, in place of the training sample's. A class that is not named is ruled out."""
    fix: dict[str, float] = Field(default_factory=dict)
    """Parameters to hold, and their values."""
    effort: int = Field(default=1, ge=1, le=50)
    """Multiplies the number of starting points, and so the time. Above 1, a guided maximum gets the full search too."""
    guided: bool = added(True)
    """Start from the model's amortised posterior, where it has one. Otherwise every event gets the full search."""
    max_steps: int = Field(default=100, ge=0)
    """Of the last stage of a fit. One that needs more is `not_converged`."""
    effective_samples: int = Field(default=250, ge=20, le=100_000)
    """The posterior is sampled until it has this many. With under a fifth of them it is `not_mixed`. Unless it is
    set, a guided fit takes 100."""
    prior: Literal["training", "flat"] = "training"
    """The training distribution, or flat within the trained region. Both are flat in time."""
    energy_index: float = 0.0
    """Under `flat`, dN/dE falls as energy to the minus this."""
    min_charge: float = Field(default=3.0, gt=0)
    """An event with fewer photo-electrons is `too_few_hits`."""
    max_hits: int = Field(default=2_000_000, ge=1, le=20_000_000)
    """An event with more is `too_many_hits`."""
    sensors_off: tuple[int | str, ...] = ()
    """Ids of sensors to leave out of the likelihood."""
    conditions: str | None = added(None)
    """A table of how the sensors differ from run to run. A job's simulated test events are made under it too."""
    run_column: str | None = added(None)
    """The events' carried column that this table is keyed by. By default `run`, or for `start`, `event_time`."""
    goodness: bool = added(True)
    """Give each fit a `p_value`."""

    @property
    def allows_guide(self) -> bool:
        """The amortised posterior knows nothing of held parameters, or of a user's terms."""
        return self.guided and not (self.fix or self.terms)

    def for_guided(self) -> Self:
        """With their own default: nearly independent draws from one good proposal need less of a margin."""
        unset = "effective_samples" not in self.model_fields_set
        return self.model_copy(update={"effective_samples": GUIDED_SAMPLES}) if unset else self

    def check_plugins(self) -> None:
        ESTIMATORS.make(self.estimator, self.options)
        self.made_terms()

    def made_terms(self) -> dict[str, Term]:
        """By the name that each has in a scan."""
        found: dict[str, Term] = {}
        for term in self.terms:
            if "use" not in term:
                raise InputError("reconstruct.terms: each should name its plugin, as `use: NAME`.")
            plugin = TERMS.plain(str(term["use"]))
            name = plugin.rpartition(":")[2].lower()
            name += f"_{len(found) + 1}" if name in (*found, "hit", "charge", "total") else ""
            found[name] = TERMS.make(plugin, {key: value for key, value in term.items() if key != "use"})
        return found


class ReconstructSettings(FitSettings):
    """How events are fitted."""

    backend: Literal["compiled", "torch"] = "compiled"
    """The CPU kernel, or plain torch. Asking for GPUs selects torch."""
    workers: int | None = Field(default=None, ge=1)
    """Actors. By default one for each core, on nodes that join later too."""
    gpus: float = Field(default=0.0, ge=0)
    """GPUs for each actor, fractions too."""
    mixed_precision: bool = False
    """Run torch's hidden layers in bfloat16. It suits the posterior; a maximum needs a smoother surface."""
