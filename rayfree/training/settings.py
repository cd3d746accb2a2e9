"""The settings of training."""

from typing import Literal, Self

from pydantic import Field, model_validator

from rayfree.likelihood.model import Shuffle
from rayfree.settings import S, Settings, added

MIN_CALIBRATION_EVENTS = 200
LEAST_STEPS_FOR_SLIM = 20_000


def _unless_set(settings: S, **values: float) -> S:
    return settings.model_copy(update={key: v for key, v in values.items() if key not in settings.model_fields_set})


class NetSettings(Settings):
    """The size of a net."""

    depth: int = Field(default=3, ge=1, le=20)
    """Hidden layers. Unless the job sets it, the HitNet of rates has 2, and so has a slim ChargeNet."""
    width: int = Field(default=32, ge=1, le=512)
    """Units in each. Unless the job sets it, the ChargeNet of rates has 24, and so has a slim one."""


class ChargeNetSettings(NetSettings):
    """The size and the loss of ChargeNet."""

    loss: Literal["poisson", "classifier"] = "poisson"
    """For ratios: `poisson` suits counted photo-electrons; smeared pulse charges need `classifier`."""


class FeatureSettings(Settings):
    """What the nets see."""

    absolute: bool = False
    """Also give the nets absolute positions, for a medium that is not uniform. The model is then not portable. Unless
    the job sets it, rates try both ways on validation events."""
    light_speed: float = Field(default=0.2308, gt=0)
    """Group velocity of light, in m/ns. A rough value does. Unless the job sets it, a clearly better one is
    measured."""
    time_scale: float | None = Field(default=None, gt=0)
    """Width of the prompt peak, in ns. Measured on the training events unless given."""
    softening: float = Field(default=0.1, gt=0)
    """About a sensor's radius, in m; keeps the logarithm of a distance finite. Unless the job sets it, rates take
    a tenth of the distance between sensors where that is more."""


class TrainSettings(Settings):
    """What is left unset here is measured on the events, where they can tell."""

    method: Literal["auto", "rates", "ratios"] = added("auto")
    """What the nets learn: normalised rates, or the paper's likelihood ratios. `auto` lets the events decide,
    and takes ratios if the job sets `formulation`, `shuffle` or `chargenet.loss`."""
    formulation: Literal["per_sensor", "all_sensor"] = "per_sensor"
    """For ratios: how the likelihood is split into a hit term and a charge term."""
    shuffle: Shuffle = added("hypotheses")
    """For ratios: what HitNet's false pairs have wrong. `delays` suits bright events, and needs `per_sensor`."""
    noise_rate: float | None = added(None, ge=0)
    """For rates: each sensor's dark noise, in Hz. Learned for each kind and sensor unless given."""
    window: float | None = added(None, gt=0)
    """For rates: the length of the readout window, in ns. Measured unless given."""
    hitnet: NetSettings = NetSettings()
    chargenet: ChargeNetSettings = ChargeNetSettings()
    features: FeatureSettings = FeatureSettings()
    epochs: int = Field(default=10, ge=1)
    """The most. Each ends in a validation and a checkpoint."""
    patience: int = added(3, ge=1)
    """After this many epochs without a gain, one last epoch anneals the learning rate, and training stops."""
    steps_per_epoch: int = Field(default=4000, ge=1)
    """Every step is on freshly drawn pairs."""
    batch_size: int = Field(default=4096, ge=16, le=262_144)
    """True plus shuffled examples in one step, over all workers."""
    learning_rate: float = Field(default=5e-3, gt=0)
    """Adam's; the peak, under `one_cycle`. Unless the job sets it, rates take 0.01."""
    schedule: Literal["one_cycle", "constant"] = "one_cycle"
    """How the learning rate moves."""
    validation_share: float = Field(default=0.1, gt=0, lt=1)
    """Share of the events that is never trained on."""
    calibration_events: int | None = added(None, ge=0, le=50_000)
    """Scale all intervals until they hold on this many held-out events: 200 or more, or 0 to leave them as they are.
    By default up to 3,000 for rates and 1,000 for ratios, if there are 1,000."""
    proposal_steps: int | None = added(None, ge=0)
    """Of 128 events each, for the amortised posterior that guides fits; 0 for none. By default one for each 10,000
    examples of the likelihood's training (30,000 with a slim ChargeNet), if that makes 2,000 steps and there are
    20,000 events."""
    check_physics: bool = added(True)
    """Refuse events whose truth clearly contradicts their light."""
    workers: int = Field(default=1, ge=1)
    """Ray Train workers."""
    gpus: float | None = Field(default=None, ge=0)
    """GPUs for each worker, fractions too. By default one each, if the cluster has that many."""
    mixed_precision: bool = False
    """Train in bfloat16."""

    @property
    def names_ratios(self) -> bool:
        """Whether the job sets a key that only ratios have."""
        return bool({"formulation", "shuffle"} & self.model_fields_set or "loss" in self.chargenet.model_fields_set)

    def steps_for_proposal(self, events: int, slim: bool = False) -> int:
        """`events` is the size of the training store."""
        if self.proposal_steps is not None:
            return self.proposal_steps
        steps = self.epochs * self.steps_per_epoch * self.batch_size // (30_000 if slim else 10_000)
        return steps if steps >= 2000 and events >= 20_000 else 0

    def for_rates(self) -> Self:
        """With their own defaults: the light's known laws leave their nets less to learn."""
        nets = {"hitnet": _unless_set(self.hitnet, depth=2), "chargenet": _unless_set(self.chargenet, width=24)}
        return _unless_set(self, learning_rate=0.01).model_copy(update=nets)

    @property
    def allows_slim_chargenet(self) -> bool:
        """After a shorter training, a slim one is further off next to a sensor."""
        sized = {"depth", "width"} & self.chargenet.model_fields_set
        return not sized and self.epochs * self.steps_per_epoch >= LEAST_STEPS_FOR_SLIM

    def with_slim_chargenet(self) -> Self:
        return self.model_copy(update={"chargenet": _unless_set(self.chargenet, depth=2, width=24)})

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        of_ratios = self.formulation != "per_sensor" or self.shuffle != "hypotheses" or self.chargenet.loss != "poisson"
        if self.method == "rates" and of_ratios:
            raise ValueError("`formulation`, `shuffle` and `chargenet.loss` are for `method: ratios`")
        if self.shuffle == "delays" and self.formulation != "per_sensor":
            raise ValueError("`shuffle: delays` needs `formulation: per_sensor`")
        if 0 < (self.calibration_events or 0) < MIN_CALIBRATION_EVENTS:
            raise ValueError(f"calibration_events should be 0, or {MIN_CALIBRATION_EVENTS} or more")
        return self
