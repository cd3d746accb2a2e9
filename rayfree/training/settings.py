"""The settings of training."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from rayfree.methods.rates.settings import RateSettings
from rayfree.model.latent import LatentKind
from rayfree.settings import AUTO, Auto, Settings

MIN_CALIBRATION_EVENTS = 200
LEAST_STEPS_FOR_SLIM = 20_000
KEYS_FOR_EITHER_METHOD = ("noise_rate", "window")  # they also inform the choice between the two


class NetSettings(Settings):
    """The size of a net."""

    depth: Annotated[int, Field(ge=1, le=20)] | Auto = AUTO
    """Hidden layers. `auto` is 3, but 2 for the HitNet of rates, a line's aside, and for a slim
    ChargeNet."""
    width: Annotated[int, Field(ge=1, le=512)] | Auto = AUTO
    """Units in each. `auto` is 32, but 48 for a line's HitNet, and 24 for the ChargeNet of rates
    and for a slim one. In a training of rates with over 160,000 steps, as a large store gets, a
    trial on validation events may double it."""


class ChargeNetSettings(NetSettings):
    """The size and the loss of ChargeNet."""

    loss: Literal["auto", "poisson", "classifier"] = AUTO
    """For ratios: `poisson`, which `auto` takes, suits counted photo-electrons. Smeared pulse
    charges need `classifier`."""


class FeatureSettings(Settings):
    """What the nets see."""

    absolute: bool | Auto = AUTO
    """Also give the nets absolute positions, for a medium that is not uniform. The model is then
    not portable. With `auto`, rates try both ways on validation events, and ratios go without."""
    light_speed: PositiveFloat | Auto = AUTO
    """The group velocity of light, in m/ns. A rough value does. `auto` takes 0.2308, unless it
    measures a clearly better one."""
    time_scale: PositiveFloat | Auto = AUTO
    """The width of the prompt peak, in ns. `auto` measures it on the training events."""
    softening: PositiveFloat | Auto = AUTO
    """About a sensor's radius, in m; it keeps the logarithm of a distance finite. `auto` is 0.1,
    or for rates a tenth of the distance between sensors where that is more."""


class TrainSettings(RateSettings):
    """What is `auto` here is decided by the events. `rayfree info MODEL` lists each choice."""

    method: Literal["auto", "rates", "ratios"] = AUTO
    """What the nets learn: normalised rates, or the paper's likelihood ratios. `auto` is
    rates, unless the job sets a key that only ratios have."""
    formulation: Literal["auto", "per_sensor", "all_sensor"] = AUTO
    """For ratios: how the likelihood is split into a hit term and a charge term. `auto` is
    `per_sensor`."""
    shuffle: Literal["auto", "hypotheses", "delays"] = AUTO
    """For ratios: what HitNet's false pairs have wrong. `auto` is `hypotheses`. `delays` suits
    bright events, and needs `per_sensor`."""
    region_shape: Literal["auto", "box", "cylinder", "sphere"] = AUTO
    """Of the volume that fitted vertices stay in. `auto` takes the smallest about the true ones."""
    hidden: tuple[LatentKind, ...] | Auto = AUTO
    """For rates: which of `vertex`, `direction` and `energy` the light has of its own, as a gamma's
    has. `auto` takes those in which it lies further from the truth than its errors allow."""
    hitnet: NetSettings = NetSettings()
    chargenet: ChargeNetSettings = ChargeNetSettings()
    features: FeatureSettings = FeatureSettings()
    epochs: int = Field(default=10, ge=1)
    """The most. Each ends in a validation and a checkpoint."""
    patience: int = Field(default=3, ge=1)
    """After this many epochs without a gain, one last epoch anneals the learning rate, and training
    stops."""
    steps_per_epoch: int = Field(default=4000, ge=1)
    """Every step is on freshly drawn pairs. Unless the job sets it, it grows where the epochs
    would not read the whole store."""
    batch_size: int = Field(default=4096, ge=16, le=262_144)
    """True plus shuffled examples in one step, over all workers. On several GPUs, the default grows
    with their number, with fewer steps and a higher learning rate: up to four times, or as far as
    leaves 10,000 steps."""
    learning_rate: PositiveFloat | Auto = AUTO
    """Adam's; the peak, under `one_cycle`. `auto` is 0.01 for rates and 0.005 for ratios."""
    schedule: Literal["one_cycle", "constant"] = "one_cycle"
    """How the learning rate moves."""
    weights: str | None = None
    """The column of the events' weights. They shape the prior, the nets and the calibration."""
    validation_share: float = Field(default=0.1, gt=0, lt=1)
    """Share of the events that is never trained on."""
    calibration_events: Annotated[int, Field(ge=0, le=50_000)] | Auto = AUTO
    """Scale all intervals until they hold on this many held-out events: 200 or more, or 0 to leave
    them as they are. `auto` takes up to 1,000 for ratios and 3,000 for rates, or 6,000 from a store
    of 50,000, and down to 1,500 of bright events. It needs a store of 3,000. Where too few are
    held out, training events serve too."""
    proposal_steps: NonNegativeInt | Auto = AUTO
    """Of 128 events each, for the proposal net that guides fits; 0 for none. `auto` takes
    one for each 10,000 examples of the likelihood's training (30,000 with a slim ChargeNet), if
    that makes 2,000 steps and there are 3,000 events. It stops at 60 passes over the events, or
    2,000 steps."""
    proposal_tokens: Annotated[int, Field(ge=4, le=512)] | Auto = AUTO
    """The most lit sensors that the proposal net sees. `auto` takes 16 to 48, as the events
    have them."""
    check_physics: bool = True
    """Refuse events whose truth clearly contradicts their light."""
    workers: int = Field(default=1, ge=1)
    """Ray Train workers."""
    gpus: float | None = Field(default=None, ge=0)
    """The share of a GPU for each worker; for several GPUs, raise `workers`. By default one each,
    if the cluster has that many, but none in a sweep."""
    mixed_precision: bool = False
    """Compute the nets' inner layers in bfloat16."""
    compiled: bool | Auto = AUTO
    """Compile the training step with torch. `auto` does so on a GPU, but not for ratios with
    several kinds of sensor."""
    rows_on_device: bool | Auto = AUTO
    """Leave the arithmetic of the training rows to torch. `auto` does so on a GPU."""

    @property
    def keys_of_ratios(self) -> list[str]:
        """Returns the keys that the job sets, and that only ratios have."""
        values = {
            "train.formulation": self.formulation,
            "train.shuffle": self.shuffle,
            "train.chargenet.loss": self.chargenet.loss,
        }
        return [key for key in values if values[key] != AUTO]

    @property
    def keys_of_rates(self) -> list[str]:
        """Returns the keys that the job sets, and that only rates have."""
        given = self.model_dump(include=set(RateSettings.model_fields), exclude_defaults=True)
        return [f"train.{key}" for key in given if key not in KEYS_FOR_EITHER_METHOD]

    @property
    def needs_ratios(self) -> bool:
        """Says whether the job asks for something that rates cannot do."""
        wishes = {self.formulation, self.shuffle, self.chargenet.loss}
        return bool(wishes & {"all_sensor", "delays", "classifier"})

    @property
    def allows_slim_chargenet(self) -> bool:
        """After a shorter training, a slim one is further off next to a sensor."""
        is_unsized = self.chargenet.depth == self.chargenet.width == AUTO
        return is_unsized and self.epochs * self.steps_per_epoch >= LEAST_STEPS_FOR_SLIM

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if self.method == "rates" and self.needs_ratios:
            raise ValueError(
                "`formulation`, `shuffle` and `chargenet.loss` are for `method: ratios`"
            )
        by_ratios = self.method == "ratios" or (self.method == AUTO and self.keys_of_ratios)
        if by_ratios and self.keys_of_rates:
            raise ValueError(f"{self.keys_of_rates[0]} is for `method: rates`")
        if self.shuffle == "delays" and self.formulation == "all_sensor":
            raise ValueError("`shuffle: delays` needs `formulation: per_sensor`")
        if self.calibration_events != AUTO and 0 < self.calibration_events < MIN_CALIBRATION_EVENTS:
            raise ValueError(f"calibration_events should be 0, or {MIN_CALIBRATION_EVENTS} or more")
        return self
