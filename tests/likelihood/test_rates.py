"""Learned rates, on a grid with noise, and with a class of events that have no track."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    assert_gaps_keep_the_energy,
    assert_same_sums,
    at_truth,
    first,
    fit,
    local_model,
    median_errors,
    store_of,
)

import rayfree
from rayfree import InputError
from rayfree.analysis.classes import Outcomes
from rayfree.analysis.light import light_check
from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.data.truth import labelled
from rayfree.inference.fitter import Fitter
from rayfree.io.outputs import claim
from rayfree.likelihood import groups
from rayfree.methods.learned import learned_likelihood
from rayfree.methods.rates.draws import draw_hits
from rayfree.methods.rates.rows import untriggered
from rayfree.model.pulses import Pulses
from rayfree.model.rates import Rates
from rayfree.plots.light import light_section
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.generator import Generator

pytestmark = pytest.mark.trains
NOISE = 3000  # Hz
SIMULATION = load_job(
    {
        "detector": {"layout": "grid", "count": 5, "spacing": 6},
        "simulate": {
            "source": {"shape": "box", "size": [12, 12, 12], "energy": [2, 6], "hits": [0, 1000]},
            "readout": {"noise_rate": NOISE},
        },
    }
)
DETECTOR = SIMULATION.build_detector()
CLASSES = {"classes": {"column": "is_track", "names": ["cascade", "track"]}}
JOB = load_job(
    {
        "hypothesis": CLASSES,
        "train": {
            "epochs": 1,
            "steps_per_epoch": 1200,
            "batch_size": 2048,
            "calibration_events": 0,
        },
    }
)


def made(count, seed):
    """Half are cascades."""
    rng = np.random.default_rng(seed)
    halves = []
    for is_track, shares in enumerate(([1, 1], [0, 0.5])):
        job = load_job(SIMULATION, {"simulate.source.inelasticity": shares})
        events = Generator(job.simulate, DETECTOR, job.hypothesis).generate(count // 2, rng)[0]
        halves.append(replace(events, columns={"is_track": np.full(count // 2, is_track)}))
    return replace(Events.join(halves).take(rng.permutation(count)), event_id=np.arange(count))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rates")
    return local_model(
        JOB, store_of(made(16_000, 0), DETECTOR, folder / "events"), folder / "model"
    )


@pytest.fixture(scope="module")
def rates(model):
    return learned_likelihood(model)


@pytest.fixture(scope="module")
def fresh():
    return labelled(made(1500, 1), JOB.hypothesis)


def test_the_events_choose_rates_and_give_the_noise(model):
    (method,) = (choice for choice in model.choices if choice.name == "train.method")
    assert method.value == "rates" and "noise" in method.why and model.metadata.portable
    assert model.weights["sensors"][0, 0] / model.metadata.rates.window * 1e9 == pytest.approx(
        NOISE, rel=0.15
    )


def test_the_density_of_the_light_integrates_to_one(rates, fresh):
    times = np.arange(-1000, 3000, 0.5)
    state = JOB.hypothesis.states(fresh.truth)[:1]
    for sensor in (0, 62, 100):
        density = rates.density(state.repeat(len(times), 0), np.full(len(times), sensor), times)
        assert 0.5 * density.sum() == pytest.approx(1, abs=0.03)


def test_the_energy_is_kept_without_a_third_of_the_light(model, fresh):
    assert_gaps_keep_the_energy(model, first(fresh, 150))


def test_kernel_equals_torch(model, rates, fresh):
    assert_same_sums(rates, learned_likelihood(model, backend=TorchBackend), first(fresh, 20))


def test_fits_are_about_as_good_as_the_exact_ones(rates, fresh):
    tracks = first(fresh.take(fresh.truth["is_track"] == 1), 150)
    exact = ExactLikelihood(
        load_job(SIMULATION, {"simulate.source.inelasticity": [0, 0.5]}).simulate,
        DETECTOR,
        SIMULATION.hypothesis,
    )
    ours = fit(rates, tracks, class_priors={"track": 1})
    assert (median_errors(ours) < 1.3 * median_errors(fit(exact, tracks))).all() and (
        ours.p_track == 1
    ).all()


@pytest.mark.parametrize(("estimator", "least_auc"), [("mle", 0.65), ("posterior", 0.85)])
def test_classes_are_told_apart(rates, fresh, estimator, least_auc):
    rows = fit(rates, first(fresh, 60), estimator=estimator, effective_samples=60)
    assert Outcomes(rows.p_track.to_numpy(), rows.true_is_track.to_numpy() == 1).auc > least_auc
    np.testing.assert_allclose(rows.p_track + rows.p_cascade, 1)
    assert (rows.cascade_inelasticity == 1).all() and (rows.track_inelasticity < 0.51).all()
    if estimator == "mle":
        np.testing.assert_allclose(
            rows.nll, np.minimum(rows.track_nll, rows.cascade_nll), atol=1e-3
        )


def test_a_class_that_is_rare_or_unknown_is_named(rates, fresh, tmp_path):
    events = made(400, 2)
    few = events.take((events.columns["is_track"] == 0) | (events.event_id < 20))
    with pytest.raises(InputError, match='of the class "track", and needs 40'):
        local_model(JOB, store_of(few, DETECTOR, tmp_path / "events"), tmp_path / "model")
    with pytest.raises(InputError, match=r'no class "trak"\. Did you mean "track"'):
        fit(rates, fresh, class_priors={"trak": 1})


def test_the_check_of_the_light_finds_a_late_sensor_and_a_dim_one(rates, fresh):
    spoilt = replace(fresh, time=fresh.time + 8 * (fresh.sensor == 62))
    spoilt = spoilt.keep_hits((spoilt.sensor != 37) | (np.arange(len(spoilt.time)) % 2 == 0))
    sound = light_check(rates, fresh)
    check = light_check(rates, spoilt)
    np.testing.assert_allclose(sound.charge["distance"].value, 1, atol=0.1)
    assert check.delay["sensor"].value[62] == pytest.approx(8, abs=3)
    assert check.charge["sensor"].value[37] == pytest.approx(0.5, abs=0.1)
    assert {row[0] for row in light_section(check, DETECTOR.ids).table[1:3]} == {"37", "62"}


def test_dark_sensors_in_groups_give_the_sum_over_all(model, fresh):
    dense = Detector.of(
        load_job({"detector": {"layout": "grid", "count": 12, "spacing": 2.2}})
        .build_detector()
        .position
    )
    events = first(fresh, 20)
    events = replace(events, sensor=dense.nearest(DETECTOR)[events.sensor].astype(np.int32))
    likelihood = learned_likelihood(model, dense)
    bound, rows, states = at_truth(likelihood, events)
    assert np.diff(bound.charge[0][1].offsets).max() * 16 < 2.2 * groups.DARK_ROWS
    _, blocks = bound.charge[0]
    blocks.values[:, 6] = (
        0  # with no counts, the charge term is Σ Λ, as long as the dispersion is large
    )
    grouped = likelihood.sums.total.sums(blocks, rows, states)
    whole = likelihood.total(states, np.arange(len(dense))) * likelihood.rates.tempering(
        events.n_hits
    )
    assert np.median(abs(grouped / whole - 1)) < 0.05


def test_only_gaps_and_noise_call_for_the_wide_search(model, fresh):
    grid = np.indices((12, 12, 12)).reshape(3, -1).T - 5.5
    filled, strings = (
        learned_likelihood(model, Detector.of(grid * step)) for step in (2.2, [2.8, 2.8, 0.7])
    )
    wide_below = [
        Fitter(one).choices.wide_below for one in (strings, learned_likelihood(model), filled)
    ]
    assert wide_below[:2] == [np.inf, 0]
    assert wide_below[2] == pytest.approx(
        10 * len(grid) * NOISE * 1e-9 * model.metadata.rates.window, rel=0.15
    )
    events = first(fresh, 6)
    events = replace(
        events, sensor=filled.detector.nearest(DETECTOR)[events.sensor].astype(np.int32)
    )
    events = replace(
        events, charge=(events.charge * (1 + 9 * (events.owner % 2))).astype(np.float32)
    )
    narrow, mixed, wide = (fit(filled, events, wide_search=flag) for flag in (False, "auto", True))
    assert (narrow.x != wide.x).any() and set(mixed.wide_search) == {0, 1}
    assert (mixed.wide_search == (events.total_charge < wide_below[2])).all()
    assert (mixed.x == np.where(mixed.wide_search, wide.x, narrow.x)).all()


def test_a_model_simulates_what_it_learned(model, rates, fresh):
    states = JOB.hypothesis.states(first(fresh, 300).truth)
    counts, _, times = draw_hits(rates, states, np.random.default_rng(0))
    assert counts.sum() == pytest.approx(first(fresh, 300).n_hits.sum(), rel=0.04)
    assert np.median(times) == pytest.approx(np.median(first(fresh, 300).time), abs=3)


def test_mean_charges_before_a_trigger_are_recovered():
    counts = np.random.default_rng(0).poisson(6, 50_000)
    counts, hits = counts[counts >= 8], counts[counts >= 8].sum()
    events = Events(
        np.arange(len(counts)),
        np.append(0, counts.cumsum()),
        *np.zeros((2, hits), int),
        np.ones(hits),
    )
    kept, counted = untriggered(
        events, Rates(attenuation=1, window=1, noise=0, pulses=Pulses(), threshold=8)
    )
    assert counts.mean() > 9 and counted.total_charge[kept].mean() == pytest.approx(6, rel=0.02)


def test_smeared_and_merged_pulses_are_measured():
    job = load_job({"simulate": {"readout": {"merge": 4}}})
    rng = np.random.default_rng(0)
    events = Generator(job.simulate, job.build_detector(), job.hypothesis).generate(1000, rng)[0]
    found = Pulses.measure(
        replace(events, charge=rng.normal(1.2 * events.charge, 0.3 * events.charge**0.5))
    )
    assert (found.gain, found.smear, found.merge) == pytest.approx((1.2, 0.3, 4), rel=0.1)


def test_first_hits_are_fitted_as_the_first_of_so_many(model):
    """Taken for N photons at once, they would put the vertex early."""
    job = load_job(
        SIMULATION, {"simulate.readout.first_hits": True, "simulate.source.inelasticity": 1}
    )
    events = Generator(job.simulate, DETECTOR, job.hypothesis).generate(
        120, np.random.default_rng(3)
    )[0]
    right, naive = (
        fit(learned_likelihood(m), events, class_priors={"cascade": 1})
        for m in (model.for_first_hits(), model)
    )
    exact = fit(ExactLikelihood(job.simulate, DETECTOR, job.hypothesis), events)
    assert (
        abs((right.t - exact.t).median()) < 0.5
        and abs(exact.t.median()) < 2
        and (naive.t - exact.t).median() < -4
    )


def test_hits_that_share_a_row_give_the_same_likelihood(rates, fresh, monkeypatch):
    bright = fresh.take(np.argsort(-fresh.n_hits)[:10])
    monkeypatch.setattr("rayfree.methods.rates.likelihood.LEAST_SAVED", 1)
    bound, *where = at_truth(rates, bright)
    monkeypatch.setattr("rayfree.methods.rates.likelihood.LEAST_SAVED", np.inf)
    ours = bound.derivatives(*where)
    plain = at_truth(rates, bright)[0].derivatives(*where)
    assert len(bound.hit) == 2
    np.testing.assert_allclose(ours.nll, plain.nll, rtol=1e-5)
    np.testing.assert_allclose(ours.gradient, plain.gradient, rtol=1e-3, atol=0.01)


def test_rates_of_two_particles_add_and_noise_counts_once(model, rates, fresh):
    states = JOB.hypothesis.states(first(fresh, 2).truth)
    sensor = np.arange(len(DETECTOR))
    each = [rates.expected(state[None], 0 * sensor, sensor) for state in states]
    both = rates.together(2).expected(states.reshape(1, -1), 0 * sensor, sensor)
    np.testing.assert_allclose(both, each[0] + each[1] - rates.sensors.noise, rtol=1e-4)
    rows = fit(rates, first(fresh, 20), estimator="particles")
    assert (rows.particles == 1).mean() >= 0.95 and np.allclose(
        rows.nll_1, rows.track_nll, atol=1e-2
    )


def test_rates_follow_a_runs_efficiency_and_noise(rates, fresh):
    state = JOB.hypothesis.states(first(fresh, 1).truth)
    sensor = np.arange(len(DETECTOR))
    changed = rates.on(replace(DETECTOR, efficiency=0.5, noise_rate=1e5))
    light = rates.expected(state, 0 * sensor, sensor) - rates.sensors.noise
    np.testing.assert_allclose(
        changed.expected(state, 0 * sensor, sensor),
        light / 2 + 1e-4 * rates.rates.window,
        rtol=1e-4,
    )


def test_a_design_with_no_simulator_is_checked_on_the_models_own_events(
    model, tmp_path, in_process, monkeypatch
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "none://")
    with claim(tmp_path / "model", "model", {}) as output:
        model.save(output.work)
    source = {
        "size": [2, 2, 2],
        "energy": list(SIMULATION.simulate.source.energy),
        "inelasticity": [0, 0.5],
        "contained": False,
    }
    design = {
        "model": str(tmp_path / "model"),
        "source": source,
        "strings": 8,
        "count": 5,
        "bounds": {"size": [7, 7, 7]},
    }
    job = {"design": design | {"restarts": 1, "steps": 2, "check_events": 60}}
    like_a_forecast = {"reconstruct.estimator": "posterior", "reconstruct.effective_samples": 30}
    figures = rayfree.design(job, tmp_path / "out", set=like_a_forecast)
    assert figures.energy_error["result, fits"] == pytest.approx(
        figures.energy_error["result, forecast"], rel=0.5
    )
    assert "from the model itself" in (tmp_path / "out/report.html").read_text()
