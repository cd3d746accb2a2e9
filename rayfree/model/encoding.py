"""What a proposal net keeps beside its weights."""

from rayfree.settings import Settings


class Encoding(Settings):
    """The scales that make hits and parameters into numbers near 1."""

    tokens: int
    length: float  # the typical distance from a vertex to its hits, m
    pitch: float  # m
    light_speed: float  # m/ns
    time_scale: float  # ns
    centre: tuple[float, ...]  # of the region, m
    size: float  # its half-width, m
    slots: tuple[int, ...]  # the scalars of the state that vary
    turns: bool  # whether the direction does
    # Of each entry of the state; for vertex and time, the origin takes its place.
    middle: tuple[float, ...]
    unit: tuple[float, ...]
    classes: int
