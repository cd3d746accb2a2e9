"""The first layer, which has no weights: what the classifiers see of a hit and a hypothesis.

Each function gives a list with an array for each input. `xp` is numpy, torch or the kernel's
`lanes`. `state` is a list with an array for each entry, and `row` has one for each field.
"""

from __future__ import annotations

from typing import Any

from rayfree.backends.interface import Row
from rayfree.model.features import Features
from rayfree.sources.vectors import Array, Vector, dot, less, nearness, towards


def hit_inputs(features: Features, xp: Any, state: Vector, row: Row) -> list[Array]:
    """Returns HitNet's inputs, with asinh(δ / time_scale) of each delay δ = t_hit − t_emission −
    distance / v."""
    inputs, arrivals = _sensor_inputs(features, xp, state, row)
    delays = [xp.clip(row.datum - arrival, *features.delay_range) for arrival in arrivals]
    inputs += [xp.arcsinh(delay * (1 / features.time_scale)) for delay in delays]
    if features.all_sensor:
        source = features.hypothesis.light_source
        particle = features.hypothesis.particle(state)
        here = [sensor_nearness(features, xp, state, row, along) for along in (False, True)]
        everywhere = [xp.exp(total) for total in state[-2:]]
        share = source.mixed(xp, particle, *here) / source.mixed(xp, particle, *everywhere)
        inputs.append(xp.log(share))
    return inputs


def has_offset(features: Features, net: str) -> bool:
    """Says whether the last input is also added to the net's output.

    For the all-sensor HitNet it is the log of the sensor's share of the nearness, which adds up to
    1 over sensors. An error in that sum counts once for every hit, so the net should have only a
    correction left to learn.
    """
    return features.all_sensor and net == "hit"


def charge_inputs(features: Features, xp: Any, state: Vector, row: Row) -> list[Array]:
    """Returns ChargeNet's inputs of one sensor's charge, or for all-sensor nets, of the event's."""
    if features.all_sensor:
        hypothesis = features.hypothesis
        particle = hypothesis.particle(state)
        inputs = [*_particle_inputs(features, xp, state), *particle.vertex]
        if hypothesis.has_direction:
            inputs += particle.direction
        if hypothesis.is_extended:
            length = hypothesis.light_source.length(xp, particle)
            inputs += less(particle.vertex, -length, particle.direction)
    else:
        inputs = _sensor_inputs(features, xp, state, row)[0]
    if features.charge_is_input:
        inputs += _count_inputs(xp, row)
    return inputs


def marginal_hit_inputs(features: Features, xp: Any, row: Row) -> list[Array]:
    """Returns what the marginal net b(x) sees of a hit."""
    return [*row.position, *row.facing, xp.arcsinh(row.datum * (1 / features.time_scale))]


def marginal_charge_inputs(features: Features, xp: Any, row: Row) -> list[Array]:
    """Returns what it sees of a charge."""
    return [*row.position, *row.facing, *_count_inputs(xp, row)]


INPUTS = {"hit": hit_inputs, "charge": charge_inputs}
MARGINAL_INPUTS = {"hit": marginal_hit_inputs, "charge": marginal_charge_inputs}


def sensor_nearness(
    features: Features, xp: Any, state: Vector, row: Row, along_extent: bool
) -> Array:
    """Returns 1 / distance² from a sensor to the vertex, or its mean along the source.

    The all-sensor nets get its sum over sensors. The total charge peaks wherever the event comes
    close to any sensor, hit or not, and no small net learns those peaks from coordinates alone.
    """
    particle = features.hypothesis.particle(state)
    offset = towards(particle.vertex, row.position)
    length = features.hypothesis.light_source.length(xp, particle) if along_extent else None
    return nearness(xp, offset, particle.direction, features.softening, length)


def _count_inputs(xp: Any, row: Row) -> list[Array]:
    return [xp.log(row.datum + 0.5), xp.sqrt(row.datum)]


def _particle_inputs(features: Features, xp: Any, state: Vector) -> list[Array]:
    """Returns the inputs of the hypothesis alone."""
    source = features.hypothesis.light_source
    particle = features.hypothesis.particle(state)
    inputs = [particle.log_energy, *features.user_inputs(xp, state)]
    inputs += source.particle_inputs(xp, particle)
    if features.all_sensor:
        of_vertex, of_extent = state[-2:]
        mixed = source.mixed(xp, particle, xp.exp(of_vertex), xp.exp(of_extent))
        inputs += [of_vertex, of_extent, particle.log_energy + xp.log(mixed)]
    return inputs


def _sensor_inputs(
    features: Features, xp: Any, state: Vector, row: Row
) -> tuple[list[Array], list[Array]]:
    """Returns one sensor's inputs, and when direct light gets there, from the vertex and from
    other parts."""
    hypothesis = features.hypothesis
    view = features.view(xp, state, row)
    particle = view.particle
    inputs = [*_particle_inputs(features, xp, state), view.log_distance, view.distance]
    from_vertex = particle.time + view.distance * (1 / features.light_speed)
    if features.facing:
        inputs.append(dot(view.offset, row.facing) / view.distance)
    if hypothesis.has_direction:
        inputs.append(view.along / view.distance)
        if features.facing:
            inputs.append(dot(particle.direction, row.facing))
    own_inputs, own_arrivals = hypothesis.light_source.sensor_inputs(view)
    inputs += own_inputs
    if features.absolute:
        inputs += [*row.position, *particle.vertex]
        if hypothesis.has_direction:
            inputs += particle.direction
    return inputs, [from_vertex, *own_arrivals]
