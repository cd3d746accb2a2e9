"""Data that differ from the simulation: nuisances, their measurement, and the verdict on them."""

import os
from dataclasses import replace

import h5py
import mlflow
import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_same_sums,
    command,
    first,
    fit,
    pure_noise,
    simulated,
    store_of,
    tables_of,
)

import rayfree
from rayfree import InputError
from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.engine.session import Session
from rayfree.likelihood.nuisances import Normal, points_of
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model

pytestmark = pytest.mark.trains
GRID = {
    "detector": {"layout": "grid", "count": 4, "spacing": 8},
    "hypothesis": {"parameters": ["x", "y", "z", "t", "energy"]},
    "simulate": {
        "source": {"shape": "box", "size": [10, 10, 10], "energy": [3, 9], "hits": [0, 2000]},
        "light": {"jitter": 3, "absorption_length": 20, "scattering_length": 20},
        "readout": {"noise_rate": 20_000},
    },
}
DETECTOR = load_job(GRID).build_detector()
TRAIN = {"epochs": 1, "steps_per_epoch": 1000, "batch_size": 2048}
VARIED = {"hypothesis": {"nuisances": ["Gain", "scattering"]}, "train": TRAIN}


def made(count, seed, gain=1.0, scattering=1.0, **changes):
    changes = {f"simulate.{key.replace('__', '.')}": value for key, value in changes.items()}
    light = {
        "simulate.light.efficiency": 1.2 * gain,
        "simulate.light.scattering_length": 20 / scattering,
    }
    return simulated(load_job(GRID, light | changes), count, seed)


def data(events, out):
    return store_of(replace(events, truth={}, columns={}), DETECTOR, out).path


@pytest.fixture(scope="module", autouse=True)
def here(tracking_uri):
    plain = Session.__init__
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", tracking_uri)
        patch.setattr(Session, "__init__", lambda self, *_, **__: plain(self, in_process=True))
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory, here):
    """With a `nominal` model, and a `varied` one that went on from it."""
    folder = tmp_path_factory.mktemp("systematics")
    job = {
        "hypothesis": GRID["hypothesis"],
        "train": TRAIN | {"calibration_events": 1000, "validation_share": 0.3},
    }
    rayfree.train(
        job, store_of(made(8000, 0), DETECTOR, folder / "events").path, folder / "nominal"
    )
    batches = []
    for seed, (gain, scattering) in enumerate(
        np.random.default_rng(0).uniform(0.7, 1.3, (40, 2)), 100
    ):
        columns = {"gain": np.full(200, gain), "scattering": np.full(200, scattering)}
        batches.append(replace(made(200, seed, gain, scattering), columns=columns))
    varied = store_of(
        replace(Events.join(batches), event_id=np.arange(8000)), DETECTOR, folder / "varied_events"
    )
    rayfree.train(VARIED, varied.path, folder / "varied", parent=folder / "nominal")
    return folder


@pytest.fixture(scope="module")
def shifted():
    return made(1500, 1, gain=0.8, scattering=1.2)


def fits(folder, name, events, out, **settings):
    return rayfree.load_model(folder / name).fit(store_of(events, DETECTOR, out).path, **settings)


def energy_bias(rows):
    return np.median(np.log(rows.energy / rows.true_energy))


def test_at_nominal_a_model_with_added_nuisances_is_its_parent(folder):
    parent, child = (Model.load(folder / name) for name in ("nominal", "varied"))
    assert rayfree.info(folder / "varied")["parent"] == parent.fingerprint
    assert_same_sums(learned_likelihood(parent), learned_likelihood(child), made(5, 2))
    there = DETECTOR.with_nuisances({"gain": 0.9, "scattering": 1.1})
    assert_same_sums(
        learned_likelihood(child, there), learned_likelihood(child, there, TorchBackend), made(5, 2)
    )


def test_held_at_their_true_values_they_mend_the_energy(folder, shifted, tmp_path):
    events = first(shifted, 500)
    assert energy_bias(fits(folder, "varied", events, tmp_path / "events")) < -0.15
    held = {"gain": 0.8, "scattering": 1.2}
    assert (
        abs(energy_bias(fits(folder, "varied", events, tmp_path / "events", nuisances=held)))
        < 0.035
    )
    dim = made(500, 3, gain=0.8)
    rows = fits(folder, "nominal", dim, tmp_path / "dim", nuisances={"overall_efficiency": 0.8})
    assert abs(energy_bias(rows)) < 0.035


def test_conditions_give_them_run_by_run(folder, shifted, tmp_path):
    events = replace(first(shifted, 2), columns={"run": np.array([7, 8])})
    (tmp_path / "runs.csv").write_text("Run,Gain\n7,0.8\n8,\n")
    rows = fits(folder, "varied", events, tmp_path / "events", conditions=tmp_path / "runs.csv")
    held, nominal = (
        fits(folder, "varied", events, tmp_path / "events", nuisances=values)
        for values in ({"gain": 0.8}, {})
    )
    assert rows.energy.tolist() == [held.energy[0], nominal.energy[1]]


def test_marginalising_widens_the_energy_by_the_prior_s_width(folder, tmp_path):
    events = made(60, 4, source__energy=[5, 6])

    def width(**nuisances):
        rows = fits(
            folder,
            "varied",
            events,
            tmp_path / "events",
            estimator="posterior",
            nuisances=nuisances,
            widen=False,
        )
        return np.mean((rows.energy_err / rows.energy) ** 2)

    held = width()
    assert np.sqrt(width(gain=[0.8, 1.2]) - held) == pytest.approx(0.4 / 12**0.5, rel=0.3)
    assert np.sqrt(width(overall_efficiency={"mean": 1, "sigma": 0.1}) - held) == pytest.approx(
        0.1, rel=0.3
    )


def test_the_points_of_independent_priors_are_independent_and_as_wide(folder):
    metadata = Model.load(folder / "varied").metadata
    prior = Normal(mean=1, sigma=0.05)
    names = ("gain", "overall_efficiency", "overall_noise")
    points = pd.DataFrame(points_of(metadata, dict.fromkeys(names, prior)))
    assert abs(points.corr() - np.eye(3)).max(axis=None) < 0.05
    np.testing.assert_allclose(points.std(ddof=0), 0.05, rtol=0.02)


def test_chains_marginalise_too(folder, tmp_path):
    events = store_of(made(1, 4, source__energy=[5, 6]), DETECTOR, tmp_path / "events")

    def width(**nuisances):
        changes = {"reconstruct.nuisances": nuisances}
        rayfree.sample(
            events.path, 0, folder / "varied", tmp_path / "s.nc", samples=8000, set=changes
        )
        with h5py.File(tmp_path / "s.nc") as file:
            return np.log(file["posterior/energy"][:]).std()

    assert width(overall_efficiency=[0.5, 1.5]) > 1.3 * width()


@pytest.mark.parametrize(
    ("nuisances", "cause"),
    [
        ({"gian": 1}, 'no nuisance "gian".*gain'),
        ({"gain": 2}, "gain cannot be 2"),
        ({"gain": [0.9, 1.5]}, "cannot be 1.5"),
    ],
)
def test_a_value_that_the_model_never_saw_is_refused(folder, shifted, tmp_path, nuisances, cause):
    with pytest.raises(InputError, match=cause):
        fits(
            folder,
            "varied",
            first(shifted, 1),
            tmp_path / "events",
            estimator="posterior",
            nuisances=nuisances,
        )


def test_calibrate_measures_them_and_says_what_is_degenerate(folder, shifted, tmp_path, capfd):
    events = data(shifted, tmp_path / "events")
    table = rayfree.calibrate(events, folder / "varied", tmp_path / "open.csv")
    assert "hardly fix gain" in capfd.readouterr().err
    assert table.scattering[0] == pytest.approx(1.2, abs=0.04)
    table = rayfree.calibrate(
        events, folder / "varied", tmp_path / "known.csv", simulated_spectrum=True
    )
    for name, true in {"gain": 0.8, "scattering": 1.2, "overall_noise": 1}.items():
        assert abs(table[name][0] - true) < max(3 * table[f"{name}_err"][0], 0.02) < 0.08
    rows = fits(
        folder, "varied", first(shifted, 500), tmp_path / "true", conditions=tmp_path / "known.csv"
    )
    assert abs(energy_bias(rows)) < 0.05


def test_the_overall_efficiency_and_noise_need_no_varied_sample(folder, tmp_path):
    events = data(made(1000, 5, gain=0.85, readout__noise_rate=40_000), tmp_path / "events")
    table = rayfree.calibrate(
        events, folder / "nominal", tmp_path / "out.csv", simulated_spectrum=True
    )
    assert table.overall_efficiency[0] == pytest.approx(0.85, abs=0.04)
    assert table.overall_noise[0] == pytest.approx(2, abs=0.15)


def with_afterpulses(events):
    echoes = events.keep_hits(np.random.default_rng(0).random(len(events.time)) < 0.06)
    return Events.overlaid([events, replace(echoes, time=echoes.time + 600)])


def with_hot_sensor(events):
    noise = pure_noise(len(events), 3, 1, 2000)
    return Events.overlaid([events, replace(noise, sensor=noise.sensor + 21)])


@pytest.mark.parametrize(
    ("events", "cause"),
    [
        (lambda: made(1000, 6), None),
        (lambda: made(1000, 6, source__energy=[3, 6]), None),
        (lambda: made(1000, 6, scattering=1.15), "the optics"),
        (lambda: made(500, 6, readout__noise_rate=60_000), "the noise rate"),
        (lambda: made(500, 6, readout__window=8000), "another readout window"),
        (lambda: with_afterpulses(made(500, 6)), "afterpulses"),
        (lambda: with_hot_sensor(made(500, 6)), "a hot sensor: 21 "),
        (lambda: (events := made(500, 6)).keep_hits(events.sensor != 22), "a dead sensor: 22 "),
    ],
)
def test_validate_without_truth_names_the_one_cause(folder, tmp_path, events, cause):
    verdict = rayfree.validate(
        folder / "nominal", data(events(), tmp_path / "events"), tmp_path / "out"
    )
    assert [fault.startswith(cause) for fault in verdict.faults if cause] == [True] * bool(cause)
    assert verdict.passed == (cause is None)
    assert str(verdict)[:6] in (tmp_path / "out/report.html").read_text()


def test_the_command_exits_with_3_and_reconstruct_warns(folder, tmp_path, capfd):
    events = data(made(200, 7, readout__noise_rate=200_000), tmp_path / "events")
    done = command(
        "validate",
        folder / "nominal",
        "--events",
        events,
        "--out",
        tmp_path / "out",
        "--workers",
        1,
    )
    assert done.returncode == 3 and "the noise rate" in done.stdout
    rayfree.reconstruct(events, folder / "nominal", tmp_path / "fits", estimator="mle")
    assert "p-values are under" in capfd.readouterr().err
    sound = pd.read_parquet(
        rayfree.reconstruct(
            data(made(500, 7), tmp_path / "sound"),
            folder / "nominal",
            tmp_path / "more",
            estimator="mle",
        )
    )
    assert "p-values" not in capfd.readouterr().err
    assert abs(sound[["time_misfit", "charge_misfit"]].median()).max() < 0.15


def test_the_report_has_a_row_for_each_systematic_set(folder, tmp_path):
    sets = [
        replace(made(100, 8, gain), columns={"gain": np.full(100, gain)}) for gain in (0.75, 1.0)
    ]
    store = store_of(
        replace(Events.join(sets), event_id=np.arange(200)), DETECTOR, tmp_path / "events"
    )
    results = rayfree.reconstruct(
        store.path, folder / "varied", tmp_path / "fits", estimator="posterior"
    )
    page = rayfree.report(results, tmp_path / "page.html").read_text()
    assert "gain 0.75" in page and "Fitted against true energy" in page
    assert "do not use these 200 fits" in page and "are sound" not in page


def test_a_model_adapts_to_a_new_release(folder, tmp_path):
    store = store_of(made(3000, 9, gain=0.7), DETECTOR, tmp_path / "events")
    job = {"train": {"epochs": 1, "steps_per_epoch": 150, "batch_size": 2048}}
    rayfree.train(job, store.path, tmp_path / "adapted", parent=folder / "nominal")
    rayfree.train(job | {"hypothesis": GRID["hypothesis"]}, store.path, tmp_path / "fresh")
    adapted, fresh = (Model.load(tmp_path / name) for name in ("adapted", "fresh"))
    assert abs(energy_bias(fit(learned_likelihood(adapted), made(400, 10, gain=0.7)))) < 0.04
    assert adapted.history[0]["hit_training_loss"] < fresh.history[0]["hit_training_loss"] - 0.005
    with pytest.raises(InputError, match=r"train.hitnet.width cannot differ"):
        rayfree.train(
            {"train": {"hitnet": {"width": 9}}},
            store.path,
            tmp_path / "other",
            parent=folder / "nominal",
        )
    with pytest.raises(InputError, match='no column of numbers "gain"'):
        rayfree.train(VARIED, store.path, tmp_path / "other", parent=folder / "nominal")


def test_a_small_varied_sample_joins_a_large_nominal_one(tmp_path):
    nominal = made(1500, 11)
    brighter = replace(
        made(500, 12, gain=1.5), event_id=1500 + np.arange(500), columns={"gain": np.full(500, 1.5)}
    )
    for name, events in {"a": nominal, "b": brighter}.items():
        hits, sensors, truth = tables_of(events, DETECTOR)
        hits.to_parquet(tmp_path / f"hits_{name}.parquet")
        truth.to_csv(tmp_path / f"truth_{name}.csv", index=False)
    truths = [tmp_path / f"truth_{name}.csv" for name in "ab"]
    store = rayfree.import_(
        str(tmp_path / "hits_*.parquet"), tmp_path / "events", geometry=sensors, truth=truths
    )
    job = {
        "hypothesis": GRID["hypothesis"] | {"nuisances": {"gain": 1}},
        "train": TRAIN | {"steps_per_epoch": 500},
    }
    rayfree.train(job, store, tmp_path / "model")
    for gain in (1, 1.5):
        rows = fits(
            tmp_path,
            "model",
            made(300, 13, gain),
            tmp_path / f"test{gain}",
            nuisances={"gain": gain},
        )
        assert abs(energy_bias(rows)) < 0.06


def test_a_registered_model_loads_by_its_alias(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("nominal", "varied"):
        assert rayfree.register(folder / name, "grid", alias="best") == "models:/grid@best"
        assert (
            rayfree.info("models:/grid@best")["fingerprint"]
            == Model.load(folder / name).fingerprint
        )
    assert rayfree.load_model("models:/grid/1").parameters == ("x", "y", "z", "t", "energy")
    with pytest.raises(InputError, match="models:/grid@worst cannot be loaded"):
        rayfree.load_model("models:/grid@worst")

    uri = os.environ["MLFLOW_TRACKING_URI"]
    with pytest.raises(InputError, match="latest"):
        rayfree.register(folder / "nominal", "grid", alias="latest")
    mlflow.MlflowClient(uri, uri).copy_model_version("models:/grid/1", "kept")
    for address, name in {"models:/grid/latest": "varied", "models:/kept/1": "nominal"}.items():
        assert rayfree.info(address)["fingerprint"] == Model.load(folder / name).fingerprint
