"""The sampler and the climb, on densities whose answers are known."""

import numpy as np
import pytest
from helpers import first

from rayfree.inference import mixture
from rayfree.inference.climb import Tethered
from rayfree.inference.fitter import Fitter
from rayfree.inference.sampler import Sampler, Schedule, Tempering
from rayfree.likelihood.interface import nll_of

WIDTHS = np.array([0.1, 0.3, 1.0])  # m, of each event's peak


@pytest.fixture(scope="module")
def search(exact):
    held = {"t": 0, "azimuth": 1, "zenith": 1, "energy": 5, "inelasticity": 1}
    return Fitter(exact).with_settings(fix=held).searches[0]


def sampler_of(search, events):
    """Starts one width off each Gaussian peak and twice as wide, beside an unused component."""
    widths = WIDTHS[events]
    centre = np.tile(search.starts.typical, (len(events), 2, 1))
    centre[..., :3] = widths[:, None, None] * [1, 0, 0]
    precision = (
        np.eye(centre.shape[2]) / (2 * widths[:, None, None, None]) ** 2 * np.ones((2, 1, 1))
    )
    share = np.tile([1.0, 0.0], (len(events), 1))

    def log_density(event, states):
        return -0.5 * (states[:, :3] ** 2).sum(axis=1) / widths[event] ** 2

    start = mixture.around_each(search.space, centre, precision, share, 0.0)
    return Sampler(log_density, search.space, start, Schedule(128, 1), events)


def test_samples_give_a_gaussians_integral_and_width(search):
    sampler = sampler_of(search, np.arange(3))
    sampler.run(np.array([1500, 0, 1500]))
    assert sampler.drawn()[1] == 0 and sampler.log_integrals()[1] == -np.inf
    sampler.run(np.full(3, 1500))
    expected = 1.5 * np.log(2 * np.pi * WIDTHS**2)
    np.testing.assert_allclose(sampler.log_integrals(), expected, atol=0.03)
    for event, width in enumerate(WIDTHS):
        states, weights, effective = sampler.weighted(event, None)
        np.testing.assert_allclose(np.sqrt(weights @ states[:, :3] ** 2), width, rtol=0.04)
        assert effective > 0.6 * sampler.drawn()[event]


def test_an_events_samples_do_not_depend_on_its_batch(search):
    together, alone = sampler_of(search, np.arange(3)), sampler_of(search, np.array([1]))
    together.run(np.array([2000, 300, 50]))
    alone.run(np.array([300]))
    for ours, theirs in zip(together.weighted(1, None), alone.weighted(0, None), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_tethers_gradient_is_that_of_its_value(exact, events):
    problem = Fitter(exact).problem(first(events, 2))
    batch = problem.searches[0].bind(problem.prepared)
    centre = problem.states_at(first(events, 2).truth)
    precision = np.tile(4 * np.eye(centre.shape[1]), (2, 1, 1))
    tethered = Tethered(batch, np.array([1, 0]), centre[::-1], precision)
    rows = np.arange(2)
    step = np.eye(centre.shape[1])[0]
    states = centre[::-1] + 3 * step

    def tether(states):
        return nll_of(tethered, rows, states) - nll_of(batch, rows[::-1], states)

    slope = (tether(states + 1e-3 * step) - tether(states - 1e-3 * step)) / 2e-3
    np.testing.assert_allclose(tethered.tether(rows, states).gradient[:, 0], slope, rtol=1e-4)


def test_a_power_widens_a_peak_and_keeps_its_height():
    tempering = Tempering(np.array([1.0, 0.5]), np.array([-900.0, -900.0]))
    nll = tempering.applied(np.array([0, 1, 0, 1]), np.array([-900.0, -900, -896, -896]))
    assert nll.tolist() == [-900, -900, -896, -898]
