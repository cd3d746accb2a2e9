"""Runs that would end well, with a wrong result."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, first, fit, local_store, mlflow_runs
from upath import UPath

import rayfree
from rayfree import InputError
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore, write_manifest, write_part
from rayfree.engine.session import Session
from rayfree.engine.tracking import tracked
from rayfree.engine.train import SessionScheduler
from rayfree.engine.trial import changed
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.outputs import claim
from rayfree.stages.calibrate import Calibrator
from rayfree.stages.job import training_recipe
from rayfree.training.plan import Plan
from rayfree.training.survey import survey

pytestmark = pytest.mark.usefixtures("in_process")


def test_results_that_were_begun_otherwise_are_not_completed(tmp_path):
    old = ROOT / "tests/data/format-1"
    shutil.copytree(old / "results", tmp_path / "out.partial")
    with pytest.raises(InputError, match="overwrite"):
        rayfree.reconstruct(old / "events", old / "model", tmp_path / "out")


def test_commands_give_posteriors_unless_asked_otherwise(tmp_path):
    old = ROOT / "tests/data/format-1"
    out = rayfree.reconstruct(old / "events", old / "model", tmp_path / "out")
    assert rayfree.info(out)["recipe"]["reconstruct"]["estimator"] == "posterior"


@pytest.mark.parametrize(
    "change", [{"test.detector": {"layout": "grid"}}, {"reconstruct.effort": 2}]
)
def test_all_that_shapes_a_model_is_in_its_recipe(job, change):
    assert training_recipe(load_job(job, change)) != training_recipe(job)


def test_a_sample_is_drawn_from_the_whole_store(store):
    ids = store.sample(2000).event_id
    assert len(ids) == 2000 and (ids > len(store) / 2).mean() == pytest.approx(0.5, abs=0.05)


def test_a_deleted_experiment_does_not_stop_tracking(tmp_path, tracking_uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri)
    for experiment in ("rayfree", "doomed"):
        monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", experiment)
        with tracked(UPath(tmp_path), "before", {}, UPath(tmp_path)):
            pass
    client = mlflow_runs(tracking_uri)[0]
    client.delete_experiment(client.get_experiment_by_name("doomed").experiment_id)
    with tracked(UPath(tmp_path), "after", {}, UPath(tmp_path)):
        pass
    (run,) = client.search_runs([client.get_experiment_by_name("doomed-2").experiment_id])
    assert (run.info.run_name, run.info.status) == ("after", "FINISHED")


def test_validation_knows_training_events_that_were_simulated_again(job, model_path, tmp_path):
    again = local_store(load_job(job, {"simulate.events": 600}), tmp_path / "events")
    with pytest.raises(InputError, match=r"trained or calibrated on: simulate with another `seed`"):
        rayfree.validate(model_path, again.path, tmp_path / "out")


@pytest.mark.parametrize(
    "change", [{"test.source": {"energy": 3}}, {"simulate.source.size": [2, 2, 2]}]
)
def test_a_swept_source_is_the_one_that_set_gives(change):
    values = {"simulate": {"source": {"size": [5, 5, 5]}}, "test": {"source": {"hits": [9, 99]}}}
    swept = changed(
        load_job(values | {"sweep": {"over": {key: [value] for key, value in change.items()}}}),
        change,
    )
    assert swept.for_test_events().simulate == load_job(values, change).for_test_events().simulate


def test_the_range_of_delays_comes_from_the_whole_store(job, store, tmp_path):
    parts = list(store)
    parts[-1] = replace(parts[-1], time=parts[-1].time + 5e4)
    with claim(tmp_path / "events", "event store", {}) as output:
        write_manifest(
            output.work,
            store.detector,
            [write_part(output.work, str(n), p) for n, p in enumerate(parts)],
        )
    assert (
        survey(EventStore(tmp_path / "events"), job.hypothesis, job.train).features.delay_range[1]
        > 5e4
    )


def test_the_least_charge_counts_only_hits_that_are_used(learned, events):
    one = first(events, 1)
    scattered = replace(
        one, time=np.where(np.arange(len(one.time)) % 2, 1e6 * np.arange(len(one.time)), one.time)
    )
    assert fit(learned, scattered, min_charge=0.8 * one.n_hits[0]).status[0] == "too_few_hits"


def test_calibration_searches_as_the_jobs_fits_will(model, store, tmp_path):
    settings = ReconstructSettings(effort=2, effective_samples=20, fix={"x": 0})
    calibrator = Calibrator(
        SessionScheduler(Session(in_process=True), 0), store, settings, UPath(tmp_path)
    )
    calibrator.with_posteriors(model, 110)
    used = rayfree.info(tmp_path / "posterior")["recipe"]["reconstruct"]
    assert (used["effort"], used["fix"]) == (2, {})


def test_nothing_of_rays_is_taken_from_its_private_modules():
    sources = "".join(file.read_text() for file in (ROOT / "rayfree").rglob("*.py"))
    assert "ray.data._internal" not in sources and "ray._private" not in sources


def test_calibrate_fits_as_the_reference_was_fitted(model_path, store, tmp_path):
    with pytest.raises(InputError, match=r"reconstruct\.goodness has no effect here"):
        rayfree.calibrate(
            store.path, model_path, tmp_path / "c.csv", set=["reconstruct.goodness=true"]
        )


def test_no_test_event_picks_the_best_epoch(job, store, model):
    plan = Plan.of(store, model.metadata, job.train, 0)
    event_id = np.arange(len(store))
    is_validated = plan._is_for(event_id, validation=True)
    is_tested = ~model.metadata.not_for_tests(event_id)
    assert is_validated.mean() == pytest.approx(0.05, abs=0.005)
    assert not (is_tested & (is_validated | plan._is_for(event_id, validation=False))).any()
