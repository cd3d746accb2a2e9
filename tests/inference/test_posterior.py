from functools import partial

import numpy as np
import pytest
from helpers import angle_to_truth, first, fit, median_errors

from rayfree.config.loading import load_job
from rayfree.inference.fitter import Fitter
from rayfree.inference.function import EventLikelihood
from rayfree.inference.one_event import chains_of
from rayfree.inference.sampler import Schedule
from rayfree.inference.settings import FitSettings
from rayfree.readers.truth import STANDARD
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.generator import Generator


def test_exact_posteriors_cover_and_beat_the_maximum(exact, events):
    rows = fit(exact, first(events, 250), estimator="posterior", effective_samples=120)
    assert (rows.status == "ok").mean() > 0.98
    for level, low, high in ((0.68, "q16", "q84"), (0.9, "q05", "q95")):
        scalars = [name for name in STANDARD if name not in ("azimuth", "zenith")]
        held = [
            rows[f"true_{name}"].between(rows[f"{name}_{low}"], rows[f"{name}_{high}"]).mean()
            for name in scalars
        ]
        held.append(np.mean(angle_to_truth(rows) <= rows[f"direction_r{100 * level:.0f}"]))
        np.testing.assert_allclose(held, level, atol=3 * np.sqrt(level * (1 - level) / len(rows)))
    assert median_errors(rows)[0] < 0.9 * median_errors(fit(exact, first(events, 250)))[0]


def test_results_and_chains_agree_with_a_grid():
    job = load_job("lighthouse")
    parts = job.simulate, job.build_detector(), job.hypothesis
    event = Generator(*parts).at(job.hypothesis.states({"x": 2, "y": 3}), np.random.default_rng(0))
    fitter = Fitter(
        ExactLikelihood(*parts),
        FitSettings(estimator="posterior", effective_samples=4000, prior="flat"),
    )
    x, y = np.meshgrid(np.linspace(-6, 6, 601), np.linspace(1, 6, 251), indexing="ij")
    nll = EventLikelihood(fitter, event)(np.column_stack([x.ravel(), y.ravel()]))
    mass = np.exp(nll.min() - nll).reshape(x.shape).sum(axis=1)
    expected = np.interp([0.05, 0.5, 0.95], (np.cumsum(mass) - mass / 2) / mass.sum(), x[:, 0])
    row = fitter.results(event).to_pandas().iloc[0]
    np.testing.assert_allclose(
        row[["x_q05", "x", "x_q95"]].to_numpy(float), expected, atol=0.1 * row.x_err
    )
    chains = chains_of(fitter, event, 20_000)["x"]
    np.testing.assert_allclose(
        np.quantile(chains, [0.05, 0.5, 0.95]), expected, atol=0.1 * row.x_err
    )


@pytest.mark.parametrize("also", [{}, {"zenith": 0.7}, {"azimuth": 2.0}])
def test_a_direction_that_the_hits_say_nothing_of_is_isotropic(exact, events, also):
    fitter = Fitter(
        exact,
        FitSettings(fix={"inelasticity": 1, **also}, estimator="posterior", effective_samples=3000),
    )
    row = fitter.results(first(events, 1)).to_pandas().iloc[0]
    if "zenith" not in also:
        np.testing.assert_allclose(
            np.cos(row[["zenith_q16", "zenith_q84"]].to_numpy(float)), [0.68, -0.68], atol=0.05
        )
    if "azimuth" not in also:
        assert row.azimuth_q84 - row.azimuth_q16 == pytest.approx(0.68 * 2 * np.pi, rel=0.05)


def test_the_prior_is_the_training_distribution(model):
    """The sphere's energies are flat before the walls cut them, so the density in ln E rises as
    E."""
    states = np.tile([0, 0, 0, 0, 0, 0, 1, 0, 0.9], (2, 1))
    states[:, 7] = np.log([2, 8])
    states[:, 3] = [0, 1e6]
    assert np.diff(model.metadata.prior.log_density(states, model.metadata.region))[
        0
    ] == pytest.approx(np.log(4), abs=0.15)


def test_a_steeper_prior_lowers_the_energy(exact, events):
    flat, steep = (
        fit(exact, first(events, 10), estimator="posterior", prior="flat", spectrum=n)
        for n in (0, 6)
    )
    assert (steep.energy < flat.energy).all()


def test_too_few_effective_samples_are_flagged(exact, events, monkeypatch):
    monkeypatch.setattr("rayfree.inference.search.Schedule", partial(Schedule, most_rounds=1))
    rows = fit(exact, first(events, 20), estimator="posterior")
    assert (rows.ess < 50).any() and ((rows.status == "not_mixed") == (rows.ess < 50)).all()
