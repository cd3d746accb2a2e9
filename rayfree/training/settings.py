"""The settings of training."""

from typing import Literal, Self

from pydantic import Field, model_validator

from rayfree.likelihood.model import Shuffle
from rayfree.settings import Settings, added

MIN_CALIBRATION_EVENTS = 200


class NetSettings(Settings):
    depth: int = Field(default=3, ge=1, le=20)
    """Hidden layers."""
    width: int = Field(default=32, ge=1, le=512)
    """Units in each."""


class ChargeNetSettings(NetSettings):
    loss: Literal["poisson", "classifier"] = "poisson"
    """`poisson` suits counted photo-electrons; smeared pulse charges need `classifier`."""


class FeatureSettings(Settings):
    absolute: bool = False
    """Also give the nets absolute positions, for a medium that is not uniform. The model is then not portable."""
    light_speed: float = Field(default=0.2308, gt=0)
    """Group velocity of light, in m/ns. A rough value does: the nets learn the rest."""
    time_scale: float | None = Field(default=None, gt=0)
    """Width of the prompt peak, in ns. Measured on the training events unless given."""
    softening: float = Field(default=0.1, gt=0)
    """About a sensor's radius, in m; keeps the logarithm of a distance finite."""


class TrainSettings(Settings):
    formulation: Literal["per_sensor", "all_sensor"] = "per_sensor"
    """How the likelihood is split into a hit term and a charge term."""
    shuffle: Shuffle = added("hypotheses")
    """What HitNet's false pairs have wrong. `delays` suits events of a hundred hits or more, and needs `per_sensor`."""
    hitnet: NetSettings = NetSettings()
    chargenet: ChargeNetSettings = ChargeNetSettings()
    features: FeatureSettings = FeatureSettings()
    epochs: int = Field(default=10, ge=1)
    """Each ends in a validation and a checkpoint."""
    steps_per_epoch: int = Field(default=4000, ge=1)
    """Every step is on freshly drawn pairs."""
    batch_size: int = Field(default=4096, ge=16, le=262_144)
    """True plus shuffled examples in one step, over all workers."""
    learning_rate: float = Field(default=5e-3, gt=0)
    """Adam's; the peak, under `one_cycle`."""
    schedule: Literal["one_cycle", "constant"] = "one_cycle"
    """How the learning rate moves."""
    validation_share: float = Field(default=0.1, gt=0, lt=1)
    """Share of the events that is never trained on."""
    calibration_events: int = added(0, ge=0, le=50_000)
    """Scale all intervals until they hold on this many held-out events: 200 or more, or 0 to leave them as they are."""
    workers: int = Field(default=1, ge=1)
    """Ray Train workers."""
    gpus: float | None = Field(default=None, ge=0)
    """GPUs for each worker, fractions too. By default one each, if the cluster has that many."""
    mixed_precision: bool = False
    """Train in bfloat16."""

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if self.shuffle == "delays" and self.formulation != "per_sensor":
            raise ValueError("`shuffle: delays` needs `formulation: per_sensor`")
        if 0 < self.calibration_events < MIN_CALIBRATION_EVENTS:
            raise ValueError(f"calibration_events should be 0, or {MIN_CALIBRATION_EVENTS} or more")
        return self
