"""The configuration that rayfree is for: noise, smeared and merged pulses, a trigger and
classes."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    assert_library_is_the_likelihood,
    first,
    fit,
    local_model,
    pure_noise,
    simulated,
    store_of,
)

from rayfree.analysis.classes import Outcomes
from rayfree.choices import values_of
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.methods.learned import learned_likelihood

pytestmark = pytest.mark.trains
NOISE = 8000  # Hz, which makes 4 hits in an event
THRESHOLD = 22  # pulses
SIMULATION = load_job(
    {
        "detector": {"layout": "grid", "count": 5, "spacing": 6},
        "simulate": {
            "source": {"shape": "box", "size": [12, 12, 12], "energy": [0.5, 5], "hits": [0, 1000]},
            "readout": {"noise_rate": NOISE, "merge": 4},
        },
    }
)
JOB = load_job(
    {
        "hypothesis": {"classes": {"column": "IsTrack", "names": ["cascade", "track"]}},
        "train": {
            "epochs": 1,
            "steps_per_epoch": 1200,
            "batch_size": 2048,
            "calibration_events": 0,
        },
    }
)


def triggered(count, seed):
    rng = np.random.default_rng(seed)
    halves = []
    for is_track, shares in enumerate(([1, 1], [0, 0.5])):
        half = simulated(SIMULATION, count // 2, seed + is_track, inelasticity=shares)
        halves.append(replace(half, columns={"istrack": np.full(len(half), is_track)}))
    events = Events.join(halves).take(rng.permutation(count))
    charge = rng.normal(events.charge, 0.25 * events.charge**0.5).clip(0.1).astype(np.float32)
    events = replace(events, event_id=np.arange(count), charge=charge)
    return events.take(events.n_hits >= THRESHOLD)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("headline")


@pytest.fixture(scope="module")
def model(folder):
    store = store_of(triggered(24_000, 0), SIMULATION.build_detector(), folder / "events")
    return local_model(JOB, store, folder / "model")


def test_the_events_show_what_the_detector_is(model):
    rates = model.metadata.rates
    assert values_of(model.choices)["train.method"] == "rates"
    assert THRESHOLD <= rates.threshold <= THRESHOLD + 3
    assert (rates.pulses.smear, rates.pulses.merge) == pytest.approx((0.25, 4), rel=0.2)
    assert model.weights["sensors"][0, 0] / rates.window * 1e9 == pytest.approx(NOISE, rel=0.2)


def test_posteriors_hold_at_the_threshold_and_tell_the_classes_apart(model):
    events = triggered(1500, 5)
    dimmest = events.take(np.argsort(events.n_hits)[:120])
    rows = fit(learned_likelihood(model), dimmest, estimator="posterior", effective_samples=50)
    assert np.log(rows.energy / rows.true_energy).median() == pytest.approx(0, abs=0.08)
    assert rows.true_energy.between(rows.energy_q05, rows.energy_q95).mean() > 0.8
    assert Outcomes(rows.p_track.to_numpy(), rows.true_IsTrack.to_numpy() == 1).auc > 0.7
    assert (rows.status == "ok").mean() > 0.95


def test_noise_alone_has_an_evidence_of_its_own(model):
    likelihood = learned_likelihood(model)
    noise = pure_noise(30, 5, 125, model.metadata.rates.window)
    assert (fit(likelihood, noise, estimator="posterior").status == "noise").mean() > 0.8
    signal = fit(likelihood, first(triggered(200, 7), 60))
    assert (signal.signal_evidence > 10).all()
    # A maximum on a limit of its class has an evidence too.
    assert (signal.status == "at_limit").any() and np.isfinite(signal.track_log_evidence).all()


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
@pytest.mark.usefixtures("model")
def test_the_exported_library_knows_pulses_noise_and_classes(folder, tmp_path):
    assert_library_is_the_likelihood(folder / "model", first(triggered(60, 9), 8), tmp_path)
