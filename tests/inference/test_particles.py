"""Several particles in one event, and whether one describes it."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SPHERE, assert_same_sums, first, fit, local_model, local_store
from scipy import stats

from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.likelihood.interface import nll_of
from rayfree.likelihood.prepared import prepare
from rayfree.methods.learned import learned_likelihood
from rayfree.model.misfits import Misfits
from rayfree.parameters.state import State
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.generator import Generator

CASCADES = {"inelasticity": 1, "azimuth": 0, "zenith": 0}


def made(size, **particles):
    job = load_job(
        SPHERE,
        {"simulate.source": {"inelasticity": 1, "energy": [5, 10], "particles": particles or None}},
    )
    return Generator(job.simulate, job.build_detector(), job.hypothesis).generate(
        size, np.random.default_rng(1)
    )[0]


def places(rows, prefix, suffix):
    return np.stack(
        [
            np.column_stack([rows[f"{prefix}{a}_{n}of{suffix}"] for a in "xyz"])
            for n in range(1, suffix + 1)
        ],
        1,
    )


def test_the_simulator_makes_particles_as_asked(tmp_path):
    pairs = made(300, distance=[8, 12], delay=[20, 30], energy_share=[0.3, 0.5])
    apart = np.linalg.norm(
        np.subtract(*places(pairs.columns, "true_", 2).transpose(1, 0, 2)), axis=1
    )
    total = pairs.columns["true_energy_1of2"] + pairs.columns["true_energy_2of2"]
    assert 8 <= apart.min() < apart.max() <= 12 and 5 <= total.min() < total.max() <= 10
    assert pairs.columns["true_t_2of2"].mean() == pytest.approx(25, abs=1)
    shared = made(300, vertex="shared", count=3)
    assert np.ptp(places(shared.columns, "true_", 3), axis=1).max() == 0
    assert np.median(shared.n_hits) / np.median(made(300).n_hits) == pytest.approx(3, rel=0.15)
    job = load_job(SPHERE, {"simulate.events": 100, "simulate.source.particles": {"count": 2}})
    with pytest.raises(InputError, match="learns from one particle"):
        local_model(job, local_store(job, tmp_path / "events"), tmp_path / "model")


@pytest.mark.parametrize("which", ["exact", "learned"])
def test_two_particles_are_symmetric_and_their_gradient_is_right(request, events, which):
    likelihood = request.getfixturevalue(which)
    some = first(events, 6)
    prepared = prepare(some, likelihood)
    rows = np.arange(6)
    one = likelihood.hypothesis.later(likelihood.hypothesis.states(some.truth), -prepared.time_zero)
    other = one.copy()
    State(other).vertex *= 0.5
    bound = likelihood.together(2).bind(prepared.events)
    states = np.hstack([one, other])
    np.testing.assert_allclose(
        nll_of(bound, rows, states), nll_of(bound, rows, np.hstack([other, one])), rtol=1e-5
    )
    step = 0.01 * (np.arange(18) == 10)
    slope = (nll_of(bound, rows, states + step) - nll_of(bound, rows, states - step)) / 0.02
    np.testing.assert_allclose(
        bound.derivatives(rows, states).gradient[:, 10], slope, rtol=0.03, atol=0.03
    )


def test_two_halves_are_one_particle_and_noise_counts_once(detector):
    job = load_job(SPHERE, {"simulate.readout.noise_rate": 20_000})
    events = made(5)
    exact = ExactLikelihood(job.simulate, detector, job.hypothesis)
    whole = job.hypothesis.states(events.truth)
    bound = exact.together(2).bind(events)
    half = whole.copy()
    State(half).log_energy -= np.log(2)
    np.testing.assert_allclose(
        nll_of(bound, np.arange(5), np.hstack([half, half])), nll_of(bound, np.arange(5), whole)
    )


@pytest.mark.parametrize("which", ["exact", "learned"])
@pytest.mark.parametrize(
    "kind",
    [{"distance": [10, 20]}, {"distance": [0, 3], "delay": [150, 200]}],
    ids=["apart", "delayed"],
)
def test_pairs_are_found_and_single_particles_left_alone(request, which, kind):
    likelihood = request.getfixturevalue(which)
    pairs = made(20, **kind)
    rows = fit(likelihood, pairs, estimator="particles", fix=CASCADES)
    ours = places(rows, "", 2)
    true = places(pairs.columns, "true_", 2)
    miss = np.minimum(
        *(np.linalg.norm(ours - t, axis=2).max(axis=1) for t in (true, true[:, ::-1]))
    )
    assert (rows.particles == 2).mean() >= 0.9 and np.median(miss) < 1.5
    assert (rows.energy_1of2 >= rows.energy_2of2).all() and np.allclose(rows.p_1 + rows.p_2, 1)
    assert (
        fit(likelihood, made(20), estimator="particles", fix=CASCADES).particles == 1
    ).mean() >= 0.95


def test_three_particles_are_counted(exact):
    rows = fit(
        exact,
        made(8, count=3, distance=[9, 20], delay=[100, 400]),
        estimator="particles",
        fix=CASCADES,
        options={"most": 3},
    )
    assert (rows.particles == 3).sum() >= 6 and (rows.nll_3 < rows.nll_2).all()


def test_two_tracks_from_one_vertex(detector):
    source = {
        "size": [2, 2, 2],
        "contained": False,
        "energy": [2, 3],
        "inelasticity": [0, 0.1],
        "particles": {"vertex": "shared"},
    }
    job = load_job(
        SPHERE,
        {"simulate.source": source, "simulate.light": {"track_photons": 20_000, "jitter": 2}},
    )
    events = Generator(job.simulate, detector, job.hypothesis).generate(
        10, np.random.default_rng(0)
    )[0]
    exact = ExactLikelihood(job.simulate, detector, job.hypothesis)
    rows = fit(exact, events, estimator="particles", options={"vertex": "shared"})
    assert (
        (rows.x_1of2 == rows.x_2of2).all()
        and (rows.t_1of2 == rows.t_2of2).all()
        and (rows.particles == 2).sum() >= 9
    )
    ours, true = (
        np.sort([rows[f"{p}zenith_{n}of2"] for n in (1, 2)], axis=0) for p in ("", "true_")
    )
    assert np.median(abs(ours - true)) < 0.1


def test_p_values_are_flat_and_overlaid_events_fail_them(model, learned, events):
    rows = fit(learned, first(events, 300))
    misfits = Misfits.measure(*rows[["time_misfit", "charge_misfit", "n_hits"]].to_numpy().T)
    calibrated = learned_likelihood(
        replace(model, metadata=model.metadata.model_copy(update={"misfits": misfits}))
    )
    assert (
        stats.kstest(fit(calibrated, events.take(np.arange(300, 600))).p_value, "uniform").statistic
        < 0.12
    )
    bright = events.take(np.argsort(-events.n_hits)[:60])
    late = bright.take(np.arange(30, 60))
    piled = Events.overlaid([first(bright, 30), replace(late, time=late.time + 60)])
    assert (fit(calibrated, piled).p_value < 0.01).mean() >= 0.9
    assert "p_value" not in fit(calibrated, first(events, 1), goodness=False)


def test_misfits_give_flat_p_values_whatever_their_trend_with_brightness():
    rng = np.random.default_rng(0)
    hits = rng.integers(10, 300, 8000)
    misfits = rng.gamma(4, size=(2, 8000)) * np.log(hits)
    found = Misfits.measure(*misfits[:, :4000], hits[:4000]).read(*misfits[:, 4000:], hits[4000:])[
        0
    ]
    assert (
        stats.kstest(found[hits[4000:] > 150], "uniform").statistic < 0.04
        and 0.004 < (found < 0.01).mean() < 0.02
    )


def test_torch_adds_particles_as_the_kernel_does(model, learned, events):
    assert_same_sums(
        learned, learned_likelihood(model, backend=TorchBackend), first(events, 5), particles=2
    )
