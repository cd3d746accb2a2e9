"""Forecasts from the Fisher information, and layouts that follow its gradient."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import at_truth, figures_shown, first, fit, median_errors, mlflow_runs
from scipy.spatial.distance import pdist

import rayfree
from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.layouts import descent, forecast
from rayfree.layouts.constraints import Layouts, plain_strings
from rayfree.layouts.gradient import Objective
from rayfree.layouts.population import Population
from rayfree.layouts.settings import DesignSettings, Weights
from rayfree.readers.geometry import read_geometry
from rayfree.simulators.generator import Generator

SOURCE = {"size": [3, 3, 3], "energy": [3, 6], "inelasticity": [0.8, 1], "hits": [10, 5000]}
DESIGN = {
    "source": SOURCE,
    "strings": 6,
    "count": 4,
    "bounds": {"size": [9, 9, 7]},
    "least_distance": 1.5,
    "weights": {"direction": 0},
    "restarts": 2,
    "steps": 25,
    "events_per_step": 12,
    "check_events": 150,
}


@pytest.fixture
def population(model):
    return Population.of_source(model.metadata, DesignSettings(**DESIGN).source)


def test_the_information_is_the_exact_likelihoods_mean_over_events(job, learned, exact, detector):
    state = job.hypothesis.states(
        {
            "x": 3,
            "y": -2,
            "z": 1,
            "t": 0,
            "azimuth": 1,
            "zenith": 1,
            "energy": 8,
            "inelasticity": 0.8,
        }
    )
    events = Generator(job.simulate, detector, job.hypothesis).at(
        state.repeat(400, 0), np.random.default_rng(0)
    )
    bound, *where = at_truth(exact, events)
    ours, photons = forecast.information(learned, state)
    wanted = job.hypothesis.slots(["x", "y", "z", "t", "energy"])
    np.testing.assert_allclose(
        ours[0].diagonal()[wanted], bound.derivatives(*where).gradient.var(0)[wanted], rtol=0.25
    )
    assert photons[0] == pytest.approx(events.n_hits.mean(), rel=0.05)


def test_a_forecast_gives_the_errors_of_fits(model_path, learned, events, tmp_path):
    told = {"simulate.source.hits": [50, 1000]}
    expected = rayfree.forecast(model_path, events=600, set=told, out=tmp_path / "forecast.html")
    rows = fit(
        learned,
        first(events.take(events.n_hits >= 50), 150),
        estimator="posterior",
        effective_samples=60,
    )
    found = [expected[f"{kind}_error"] for kind in ("vertex", "time", "direction", "energy")]
    np.testing.assert_allclose(found, median_errors(rows), rtol=0.3)
    assert expected["pass_share"] == pytest.approx((events.n_hits >= 50).mean(), abs=0.06)
    assert expected["effective_volume"] == pytest.approx(expected["pass_share"] * 4000 / 3 * np.pi)
    assert len(figures_shown(tmp_path / "forecast.html", tmp_path)) == 1


def test_torch_has_the_kernels_information(model, learned, detector, population, monkeypatch):
    monkeypatch.setattr("rayfree.layouts.gradient.BRIGHTEST", np.inf)
    states = population.draw(4, np.random.default_rng(0))
    tensors = (torch.tensor(values, dtype=torch.float32) for values in (detector.position, states))
    ours = Objective(model, detector, population, Weights()).information(*tensors)
    for a, b in zip(ours, forecast.information(learned, states), strict=True):
        np.testing.assert_allclose(a.detach(), b, rtol=5e-3, atol=2e-3 * abs(b).mean())


def test_gradients_by_sensor_position_equal_finite_differences(model, population):
    detector = Detector.of(np.random.default_rng(0).uniform(-7, 7, (12, 3)))
    objective = Objective(model, detector, population, Weights(time=1))
    states = population.draw(6, np.random.default_rng(1))
    objective.timed = np.tile(np.arange(12), (6, 1)), np.ones((6, 12))
    position = torch.tensor(detector.position, dtype=torch.float32, requires_grad=True)
    gradient = torch.autograd.grad(objective(position, states), position)[0].flatten()
    steps = 0.02 * torch.eye(36).reshape(36, 12, 3)[::3]
    slopes = [
        (objective(position + step, states) - objective(position - step, states)).item() / 0.04
        for step in steps
    ]
    np.testing.assert_allclose(
        gradient[::3], slopes, rtol=0.01, atol=2e-3 * gradient.abs().max().item()
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("move", ["strings", "sensors"])
def test_every_layout_meets_the_constraints(move, seed):
    start = {"layout": "grid", "count": 3, "spacing": 3}
    settings = DesignSettings(
        move=move, start=start, fixed=[13], bounds={"size": [6, 6, 4]}, least_distance=2.5
    )
    layouts = Layouts.of(settings, settings.start.build())
    rng = np.random.default_rng(seed)
    position = layouts.built(
        layouts.within(layouts.random(rng) + rng.normal(size=(1, 4)) * layouts.scale, rng)
    ).position
    assert pdist(position).min() >= 2.5 - 1e-6 and np.hypot(*position.T[:2]).max() <= 6 + 1e-9
    assert abs(position[:, 2]).max() <= 4 + 1e-9
    kept = [12, 13, 14] if move == "strings" else [13]
    np.testing.assert_allclose(position[kept], settings.start.build().position[kept])
    assert len(np.unique(position[:, :2].round(6), axis=0)) == 9 or move == "sensors"


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (
            {"design.least_distance": 4, "design.strings": 60},
            "no layout meets the constraints. 60 strings",
        ),
        ({"design.least_distance": 6}, "longer than the bounds' height of 14 m"),
        ({"design.bounds.size": [40, 40, 40]}, "the model was trained out to"),
        ({"design.source.energy": [50, 60]}, "the model holds from"),
        ({"design.fixed": [3]}, "design.start, which the job lacks"),
        (
            {"design.model": None, "simulate.events": 100, "train.formulation": "all_sensor"},
            "needs a portable model",
        ),
    ],
)
def test_a_design_that_cannot_be_made_is_refused_before_any_compute(
    model_path, tmp_path, changes, cause
):
    with pytest.raises(InputError, match=cause):
        rayfree.design(
            {"design": DESIGN | {"model": str(model_path)}}, tmp_path / "out", set=changes
        )
    assert not (tmp_path / "out").exists()


def test_a_restart_that_resumes_ends_where_an_unbroken_one_does(model, population, monkeypatch):
    monkeypatch.setattr(descent, "STEPS_PER_RECORD", 2)
    settings = DesignSettings(**DESIGN | {"steps": 4, "events_per_step": 4})
    parts = model, Layouts.of(settings, plain_strings(settings, model.detector)), population, 1, 0
    half, whole = descent.descend(*parts)
    assert list(descent.descend(*parts, half)) == [whole]


@pytest.mark.slow
def test_a_design_runs_on_tune_and_its_gain_holds_in_exact_fits(
    ray_session, model_path, tmp_path, tracking_uri
):
    job = {
        "name": "strings",
        "design": DESIGN | {"model": str(model_path)},
        "simulate": {},
        "test": {"exact": True},
    }
    figures = rayfree.design(job, tmp_path / "out")
    for how in ("forecast", "fits"):
        assert figures.objective[f"result, {how}"] < figures.objective[f"start, {how}"] - 0.15
    assert pdist(read_geometry(tmp_path / "out/geometry.csv").position).min() > 1.499
    assert len(figures_shown(tmp_path / "out/report.html", tmp_path)) == 4
    assert {"strings", "restart 0", "restart 1"} <= {
        run.info.run_name for run in mlflow_runs(tracking_uri)[1]
    }
    written = (tmp_path / "out/restarts/1.json").stat().st_mtime_ns
    pd.testing.assert_frame_equal(rayfree.design(job, tmp_path / "out"), figures)
    assert (tmp_path / "out/restarts/1.json").stat().st_mtime_ns == written
