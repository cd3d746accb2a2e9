"""The regression on a fit's residuals, where the particle's shift is known."""

import numpy as np
import pytest

from rayfree.methods.latent.regression import Regression, ResidualSums, fitted_regression
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State

KINDS = ("vertex", "direction", "energy")
EVENTS = 1500


@pytest.fixture
def sample():
    """Returns sums, peaks, and a truth that differs from those by noise alone."""
    rng = np.random.default_rng(0)
    values = {name: rng.normal(size=EVENTS) for name in "xyzt"}
    values |= {"azimuth": rng.uniform(0, 6.28, EVENTS), "zenith": rng.uniform(0.1, 3, EVENTS)}
    peaks = Hypothesis(source="point").states(values | {"energy": rng.uniform(1, 9, EVENTS)})
    vectors = np.cross(State(peaks).direction[:, None], rng.normal(size=(EVENTS, 2, 3)))
    truth = peaks + 0.01 * rng.normal(size=peaks.shape)
    return ResidualSums(rng.normal(size=(EVENTS, 4)), vectors), peaks, truth


def test_it_finds_what_the_sums_say_in_spite_of_particles_that_leave(sample):
    sums, peaks, truth = sample
    State(truth).vertex += 0.2 * sums.scalars[:, :1] * State(peaks).direction
    State(truth).vertex += 0.1 * sums.vectors[:, 1]
    State(truth).direction += 0.03 * sums.vectors[:, 0]
    State(truth).log_energy += 0.05 * sums.scalars[:, 2]
    leaves = np.arange(EVENTS) % 10 == 0
    State(truth).log_energy += leaves * 1.0
    number = np.zeros(EVENTS, int)
    regression, note = fitted_regression(sums, peaks, truth, number, KINDS)
    assert "the energy" in note and "the time" not in note

    draws = peaks[:, None].repeat(2, axis=1)
    State(draws).log_energy += np.array([-0.3, 0.3])
    kept = Regression.among(regression.weights)
    miss = State(kept.applied(sums, peaks, number, draws).light - truth[:, None])
    assert miss.vertex.std() < 0.016 and miss.direction.std() < 0.012
    assert miss.log_energy[~leaves].std() < 0.012


def test_sums_that_say_nothing_are_not_used(sample):
    regression, note = fitted_regression(*sample, np.zeros(EVENTS, int), KINDS)
    assert regression is None and "not used" in note
