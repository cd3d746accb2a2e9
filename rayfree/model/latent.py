"""What a model keeps of latent parameters, beside their net's weights."""

from typing import Literal

from rayfree.parameters.prior import Prior
from rayfree.settings import Settings

LatentKind = Literal["vertex", "direction", "energy"]


class Latent(Settings):
    """The likelihood's state is that of the light, and these parts of the particle's differ from
    it."""

    kinds: tuple[LatentKind, ...]
    # Typical shifts, which are the units of the net's outputs.
    length: float  # m
    time: float  # ns
    log_energy: float
    log_energy_range: tuple[float, float]  # of the true particles
    prior: Prior  # theirs, which q takes for granted
