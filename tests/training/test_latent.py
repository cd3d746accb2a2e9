"""Gammas in the built-in tank: latent parameters, one hit a sensor, and a small sample."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_library_is_the_likelihood,
    everything,
    first,
    fit,
    local_model,
    simulated,
    store_of,
)
from upath import UPath

import rayfree
from rayfree import InputError
from rayfree.analysis.classes import Outcomes
from rayfree.calibration import classifier
from rayfree.calibration.shifts import Peaks, deconvolved
from rayfree.choices import values_of
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.inference.fitter import Fitter
from rayfree.inference.one_event import chains_of, directions_of
from rayfree.inference.settings import FitSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.calibration import Calibration, nominal_misses, table_of_misses
from rayfree.model.folder import Model
from rayfree.model.hit_sort import HitSort
from rayfree.model.pulses import Pulses
from rayfree.parameters.angles import travel_direction
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State
from rayfree.pieces import one_by_one
from rayfree.simulators.physical.gammas import electrons_of
from rayfree.simulators.physical.tank_optics import Tank
from rayfree.stages import latent as stage
from rayfree.stages.planning import Planner
from rayfree.training.budget import CALIBRATION_EVENTS

CLASSES = {"source": "point", "classes": {"column": "is_gamma", "names": ["electron", "gamma"]}}
TANK = {
    "detector": {
        "layout": "cylinder",
        "radius": 0.9,
        "height": 1.8,
        "count": 5,
        "spacing": 0.4,
        "top_coverage": 1,
    },
    "hypothesis": CLASSES,
    "simulate": {
        "tank": {"concentration": 10, "gammas": 0.6, "pmt_radius": 0.16},
        "readout": {"first_hits": True},
        "source": {
            "shape": "cylinder",
            "size": [0.5, 0.5, 0.5],
            "energy": [0.002, 0.005],
            "hits": [30, 100_000],
        },
    },
}
DETECTOR = load_job(TANK).build_detector()


def trained(folder, events, **train):
    """Its store does not say that it holds first hits."""
    store = store_of(simulated(TANK, events, seed=0), DETECTOR, folder / "events")
    job = load_job({"hypothesis": CLASSES, "train": {"epochs": 1, "batch_size": 1024, **train}})
    return local_model(job, store, folder / "model")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a rough model, which is told what is latent."""
    folder = tmp_path_factory.mktemp("gammas")
    trained(folder, 600, steps_per_epoch=400, hidden=["vertex", "energy"])
    return folder


@pytest.fixture(scope="module")
def rough(folder):
    return learned_likelihood(Model.load(folder / "model"))


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Of the smallest store that gets calibrated. It takes minutes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(CALIBRATION_EVENTS, "rates", 600)  # for speed; only 150 are held out for it
        return trained(tmp_path_factory.mktemp("small"), 3000, steps_per_epoch=2000)


@pytest.fixture(scope="module")
def events():
    return simulated(TANK, 400)


@pytest.fixture(scope="module")
def rough_rows(rough, events):
    return fit(rough, first(events, 40), estimator="posterior")


def test_gammas_fly_as_far_as_nist_says_and_keep_their_energy():
    """At 1 MeV, water's attenuation coefficient is 7.07 per m."""
    job = load_job(TANK, {"detector.radius": 50, "detector.height": 100, "detector.spacing": 30})
    tank = Tank.of(job.simulate.tank, job.build_detector())
    point = Hypothesis(source="point")
    for energy, flight in {0.001: 1 / 7.07, 0.006: 1 / 2.77}.items():
        gammas = point.states(
            dict.fromkeys(["x", "y", "z", "t", "azimuth", "zenith"], 0.0)
            | {"energy": np.full(4000, energy)}
        )
        owner, electrons = electrons_of(tank, gammas, np.random.default_rng(0))
        firsts = electrons[np.unique(owner, return_index=True)[1]]
        assert np.linalg.norm(State(firsts).vertex, axis=1).mean() == pytest.approx(
            flight, rel=0.05
        )
        np.testing.assert_allclose(
            np.bincount(owner, np.exp(State(electrons).log_energy)), energy, rtol=1e-6
        )


def test_deconvolution_takes_the_errors_out_of_the_spread():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.1, 0.3, (2500, 1))
    seen = [0.5, 0] + [0.3, 0.05] * rng.normal(size=(2500, 2)) + errors * rng.normal(size=(2500, 2))
    spread = deconvolved(Peaks(seen, np.eye(2) / errors[..., None] ** 2, seen / errors**2))
    mean = spread.share @ spread.mean
    variance = spread.share @ (spread.covariance.diagonal(0, 1, 2) + (spread.mean - mean) ** 2)
    np.testing.assert_allclose([*mean, *np.sqrt(variance)], [0.5, 0, 0.3, 0.05], atol=0.025)


def test_a_photon_s_charge_is_found_where_most_hits_have_many(events):
    rng = np.random.default_rng(0)
    photons = rng.poisson(rng.uniform(0.05, 6, (3000, 1)), (3000, 200))
    lit = photons[photons > 0]
    charge = (0.8 * lit + 0.3 * np.sqrt(lit) * rng.normal(size=len(lit))).clip(0.1)
    offsets = np.append(0, (photons > 0).sum(axis=1).cumsum())
    bright = type(events)(
        np.arange(3000), offsets, np.nonzero(photons)[1], np.zeros(len(lit)), charge
    )
    assert Pulses.measure(bright).gain == pytest.approx(0.8, rel=0.04)


@pytest.mark.slow
def test_the_data_decide_and_the_model_says_what_was_left_out(model):
    chosen = values_of(model.choices)
    assert {"vertex", "energy"} <= set(chosen["train.hidden"]) and chosen["train.given_charge"]
    assert model.metadata.widening and chosen["train.calibration_events"] == 600
    assert any("no proposal net" in note for note in model.metadata.notes)


@pytest.mark.slow
def test_intervals_hold_for_the_particle_and_its_light_lies_ahead(model, events):
    rows = fit(learned_likelihood(model), events, estimator="posterior")
    for names in (["x", "y", "z"], ["t"], ["energy"]):
        held = [rows[f"true_{n}"].between(rows[f"{n}_q05"], rows[f"{n}_q95"]) for n in names]
        assert np.mean(held) == pytest.approx(0.9, abs=0.06)
    travel = travel_direction(rows.true_azimuth, rows.true_zenith)
    ahead = sum(
        (rows[f"light_{axis}"] - rows[f"true_{axis}"]) * travel[:, n]
        for n, axis in enumerate("xyz")
    )
    of_electrons, of_gammas = ahead.groupby(rows.true_is_gamma).median()
    # Where the direction is in doubt, Cherenkov light pulls any fit a little way forward.
    assert 0.1 < of_gammas - of_electrons < 0.4 and abs(of_electrons) < of_gammas / 3
    assert Outcomes(rows.p_gamma.values, rows.true_is_gamma.values == 1).auc > 0.68


@pytest.mark.slow
def test_a_maximum_s_errors_include_the_latent_spread(model, events):
    likelihood = learned_likelihood(model)
    particle, light = (fit(likelihood, first(events, 200), of_light=flag) for flag in (False, True))
    np.testing.assert_allclose(particle.light_t, light.t)
    ratio = (particle.x_err / light.x_err).groupby(particle.is_gamma).median()
    assert ratio[0] < 1.6 and ratio[1] > 2


@pytest.mark.trains
def test_the_visible_energy_follows_the_light_of_gammas_that_leave(rough, events):
    gammas = fit(rough, first(events, 200)).query("true_is_gamma == 1")
    visible, charge = (gammas[name] / gammas.true_energy for name in ("visible_energy", "charge"))
    assert np.corrcoef(visible, charge)[0, 1] > 0.8 and visible.min() < 0.6


@pytest.mark.trains
def test_a_fit_does_not_depend_on_its_batch(rough, events, rough_rows):
    alone = fit(rough, events.take(np.array([7])), estimator="posterior")
    for name in ("x", "energy_q95", "p_gamma"):
        assert alone[name][0] == pytest.approx(rough_rows[name][7], rel=1e-4)


@pytest.mark.trains
def test_a_steeper_spectrum_lowers_the_particle_s_energy(rough, events, rough_rows):
    steep = fit(rough, first(events, 40), estimator="posterior", spectrum=6)
    assert (steep.energy_q84 < rough_rows.energy_q84).mean() > 0.9


@pytest.mark.trains
def test_hits_of_another_sort_are_refused_unless_told(folder, tmp_path, in_process):
    photons = simulated(TANK | {"simulate": TANK["simulate"] | {"readout": {}}}, 5)
    store = store_of(photons, DETECTOR, tmp_path / "photons")
    with pytest.raises(InputError, match=r"one hit for all of a sensor's photons.*any_hits"):
        rayfree.reconstruct(store.path, folder / "model", tmp_path / "fits")
    assert len(rayfree.load_model(folder / "model").fit(store.path, any_hits=True)) == 5
    trained, other = (
        HitSort.of(photons, len(DETECTOR), name) for name in ("Digitized", "triggered")
    )
    assert "trained on digitised hits" in trained.conflict_with(other)


@pytest.mark.trains
def test_the_c_library_gives_the_likelihood_of_its_light(folder, events, tmp_path):
    assert_library_is_the_likelihood(folder / "model", first(events, 3), tmp_path)


@pytest.mark.trains
def test_the_likelihood_learns_from_the_light_of_every_event(tmp_path, monkeypatch):
    monkeypatch.setattr(stage, "MOST_EVENTS", 400)
    store = store_of(simulated(TANK, 480, seed=0), DETECTOR, tmp_path / "events")
    job = load_job({"train": {"epochs": 1, "steps_per_epoch": 8, "hidden": ["energy"]}})
    plan = Planner(one_by_one, job, store, None, UPath(tmp_path / "scratch")).plan()
    light = everything(EventStore(plan.root))
    assert sorted(light.event_id) == list(range(480)) and len(plan.parts) == 2
    true_energy = everything(store).truth["energy"][light.event_id]
    assert (light.truth["energy"] != true_energy).all()


@pytest.mark.trains
def test_a_later_flash_neither_pulls_a_fit_nor_flags_it(rough, events):
    some = first(events, 30)
    later = replace(events.take(np.arange(30, 60)), event_id=some.event_id)
    assert rough.timing.flashes
    both = Events.overlaid([some, replace(later, time=later.time + rough.noise_window / 2)])
    alone, rows = fit(rough, some), fit(rough, both)
    assert (rows.later_hits > 0.7 * later.n_hits).mean() > 0.8 and not alone.later_hits.any()
    assert abs(np.log(rows.visible_energy / alone.visible_energy)).median() < 0.03
    assert (rows.status == alone.status).mean() > 0.9


@pytest.mark.trains
def test_a_report_and_a_display_speak_of_particles_in_a_tank(folder, tmp_path, in_process):
    rayfree.reconstruct(folder / "events", folder / "model", tmp_path / "fits", limit=30)
    rows = pd.read_parquet(tmp_path / "fits").query("true_is_gamma == 1")
    page = rayfree.report(tmp_path / "fits", tmp_path / "report.html").read_text()
    assert f"<td>{(100 * abs(rows.energy / rows.true_energy - 1)).quantile(0.68):.3g}</td>" in page
    assert f"<td>{(rows.is_gamma == 0).mean():.1%}</td>" in page
    (axis, _) = rayfree.display(folder / "events", event=0, model=folder / "model").axes
    assert [line.get_label() for line in axis.lines] == ["truth", "fit"]


def test_what_cannot_be_latent_is_refused(events, tmp_path):
    job = load_job(
        {
            "hypothesis": {"parameters": ["x", "y", "z", "t", "energy"]},
            "train": {"hidden": ["direction"]},
        }
    )
    with pytest.raises(InputError, match="direction cannot be latent"):
        local_model(
            job,
            store_of(replace(events, columns={}), DETECTOR, tmp_path / "events"),
            tmp_path / "model",
        )


def test_the_classifiers_constants_are_not_applied_to_other_evidences(folder):
    model = Model.load(folder / "model")
    measured = {"sharpness": 3.0, "offset": 1.0}
    classes = (model.metadata.classes[0].model_copy(update=measured), model.metadata.classes[1])
    model = replace(model, metadata=model.metadata.model_copy(update={"classes": classes}))
    likelihood = learned_likelihood(model)
    free, held = (Fitter(likelihood, FitSettings(fix=fix)).prior for fix in ({}, {"z": 0}))
    evidence = np.log([[1], [2]])
    shares = np.array([one.share for one in classes])
    assert free.by_classifier and not held.by_classifier
    by_bayes = shares * [1, 2] / (shares @ [1, 2])
    np.testing.assert_allclose(held.class_probabilities(evidence)[:, 0], by_bayes)
    assert abs(free.class_probabilities(evidence)[0, 0] - by_bayes[0]) > 0.05


def test_samples_and_sky_maps_are_of_the_posterior_that_results_report(folder, events):
    model = Model.load(folder / "model")
    names = [*model.metadata.hypothesis.parameters, "direction"]
    wider = {name: table_of_misses(name, [1], [1.3 * nominal_misses(name)]) for name in names}
    calibration = {"posterior": Calibration(misses=wider)}
    model = replace(model, metadata=model.metadata.model_copy(update={"calibration": calibration}))
    fitter = Fitter(learned_likelihood(model), FitSettings(effective_samples=2000))
    event = first(events, 1)
    row = fitter.results(event).to_pandas().iloc[0]

    chains = chains_of(fitter, event, 20_000)
    for name in ("x", "t", "energy", "zenith"):
        ends = row[[f"{name}_q16", f"{name}_q84"]].to_numpy(float)
        quantiles = np.quantile(chains[name], [0.16, 0.84])
        np.testing.assert_allclose(quantiles, ends, atol=0.15 * row[f"{name}_err"])

    samples, weights, _ = directions_of(fitter, event)
    angle = np.arccos((samples @ -travel_direction(row.azimuth, row.zenith)).clip(-1, 1))
    assert weights[angle < row.direction_r68].sum() == pytest.approx(0.68, abs=0.04)


@pytest.mark.trains
@pytest.mark.parametrize(("few", "has_one"), [(1.1, False), (-1.0, True)])
def test_a_classifier_is_left_out_where_few_classes_are_mistaken(
    folder, events, monkeypatch, few, has_one
):
    model = Model.load(folder / "model")
    weights = {name: own for name, own in model.weights.items() if not name.startswith("class.")}
    monkeypatch.setattr(classifier, "FEW_MISTAKES", few)
    model = classifier.with_classifier(
        replace(model, weights=weights), first(events, 60), 0, one_by_one
    )
    assert model.has_classifier == has_one
    assert ("there is no classifier" in model.metadata.notes[-1]) != has_one
