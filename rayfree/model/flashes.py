"""What a model keeps to tell an event's own light from a later flash."""

from rayfree.settings import Settings


class Flashes(Settings):
    """This is how the hits of one flash are spread in their delay behind its direct light."""

    light_speed: float  # m/ns
    bin_width: float  # ns
    noise: float  # hits in a bin
    # The hits in each bin after the prompt ones, for each p.e. of those. The last value goes on.
    tail: tuple[float, ...]
    dimmest: float  # p.e.; prompt light that nearly all training events exceed
