"""Momenta, distances to the wall, and the unrolled cylinder, along any axis."""

import numpy as np
import pytest

from rayfree.data.detector import Detector
from rayfree.data.wall import wall_of
from rayfree.inference.derived import derived_columns
from rayfree.parameters.angles import came_from_angles
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.plots.unrolled import ring_of, unrolled

RINGS = Hypothesis(source="point", classes={"column": "is_muon", "names": ["electron", "muon"]})
CENTRE = np.array([1.0, -2.0, 3.0])


def turned(points, axis):
    """Takes z to this axis."""
    return np.roll(points, axis + 1, axis=-1)


def tank(axis):
    """Returns a cylinder of radius 5 m and half-height 8 m."""
    turn = np.exp(2j * np.pi * np.arange(24) / 24)
    rims = [(5, height) for height in range(-7, 8)] + [(r, h) for r in (1, 3) for h in (-8, 8)]
    places = [[r * one.real, r * one.imag, height] for r, height in rims for one in turn]
    position = turned(np.array(places), axis)
    return Detector.of(position + CENTRE, direction=-position)


def particles(axis):
    """Returns an electron and a muon 3 m off the axis: one goes outwards, and one along it."""
    vertex = turned(np.array([[3.0, 0, 1], [3, 0, 7]]), axis) + CENTRE
    azimuth, zenith = came_from_angles(turned(np.array([[1.0, 0, 0], [0, 0, -1]]), axis))
    values = dict(zip("xyz", vertex.T, strict=True)) | {"azimuth": azimuth, "zenith": zenith}
    return values | {"t": np.zeros(2), "energy": np.full(2, 0.2), "is_muon": np.arange(2.0)}


@pytest.mark.parametrize("axis", range(3))
def test_results_have_momenta_and_distances_to_the_wall(axis):
    values = particles(axis)
    columns = derived_columns(RINGS, tank(axis), values, values)
    np.testing.assert_allclose(columns["wall_distance"], [2, 1], atol=1e-3)
    np.testing.assert_allclose(columns["true_wall_ahead"], [2, 15], atol=1e-3)
    np.testing.assert_allclose(columns["momentum"], [0.20051, 0.28681], atol=1e-5)


def test_a_telescope_has_no_wall():
    position = np.stack(np.meshgrid(*[np.arange(6.0)] * 3), axis=-1).reshape(-1, 3)
    assert wall_of(Detector.of(position)) is None
    assert wall_of(Detector.of(position, direction=2.5 - position)) is None


@pytest.mark.parametrize("axis", range(3))
def test_the_unrolled_wall_keeps_sensors_apart_and_a_ring_has_its_cone(axis):
    detector = tank(axis)
    wall = wall_of(detector)
    place = unrolled(wall, detector.position)
    apart = np.linalg.norm(place[:, None] - place, axis=2) + np.eye(len(place))
    assert apart.min() > 0.25 and np.ptp(place[:, 0]) < 2 * np.pi * 5.01

    muon = {name: values[1:] for name, values in particles(axis).items()}
    ring = ring_of(wall, RINGS, muon)
    rays = ring - [muon[name][0] for name in "xyz"]
    angles = np.degrees(np.arccos(-rays[:, axis] / np.linalg.norm(rays, axis=1)))
    np.testing.assert_allclose(angles, 37.3, atol=0.1)  # β = 0.938
    np.testing.assert_allclose(wall.distance(ring), 0, atol=1e-6)
