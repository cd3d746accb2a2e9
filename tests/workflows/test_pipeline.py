"""The commands, on a real Ray."""

import json
import os
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from clusters import s3_server
from helpers import (
    TINY,
    command,
    everything,
    figures_shown,
    first,
    fit,
    local_model,
    local_store,
    median_errors,
    mlflow_runs,
    store_of,
    tables_of,
)

import rayfree
from rayfree import InputError
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore
from rayfree.io.outputs import claim
from rayfree.io.storage import locate, names_in
from rayfree.model.folder import Model

pytestmark = pytest.mark.usefixtures("ray_session")
MARKUP = "<img src=x onerror=\"document.title='owned'\"> $\\nope$ & co"


@pytest.fixture(scope="module")
def finished_run(ray_session, tmp_path_factory):
    job = {
        **TINY,
        "train": TINY["train"] | {"proposal_steps": 6},
        "name": MARKUP,
        "test": {"events": 40, "exact": True},
    }
    return job, rayfree.run(job, tmp_path_factory.mktemp("run") / "out")


@pytest.fixture(scope="module")
def test_store(events, detector, tmp_path_factory):
    with_columns = replace(
        events, columns={"weight": events.event_id / 2, "status": events.event_id}
    )
    return store_of(with_columns, detector, tmp_path_factory.mktemp("test") / "events").path


def test_run_leaves_model_results_and_report_and_is_tracked(finished_run, tracking_uri):
    _, out = finished_run
    assert sorted(pd.read_parquet(out / "results").event_id) == list(range(40))
    assert (
        rayfree.info(out / "model")["epochs"] == 3
        and rayfree.info(out / "results_exact")["likelihood"] == "exact"
    )
    assert rayfree.info(out / "model")["amortised_posterior"]
    client, runs = mlflow_runs(tracking_uri)
    (run,) = [run for run in runs if run.info.run_name == MARKUP]
    assert run.info.status == "FINISHED" and run.data.params["train.epochs"] == "3"
    assert "auto" not in run.data.params.values() and run.data.params["train.region_shape"]
    assert run.data.tags["rayfree.trained"] == rayfree.info(out / "model")["fingerprint"]
    assert run.inputs.dataset_inputs[0].dataset.digest == EventStore(out / "events").fingerprint
    assert {"learned.vertex_error", "exact.vertex_error", "examples_per_second"} <= set(
        run.data.metrics
    )
    assert [
        metric.step for metric in client.get_metric_history(run.info.run_id, "hit_validation_loss")
    ] == [1, 2, 3]
    assert {artifact.path for artifact in client.list_artifacts(run.info.run_id)} == {
        "model",
        "report.html",
    }


def test_ray_changes_neither_events_nor_weights(finished_run, tmp_path):
    job, out = finished_run
    store = local_store(load_job(job), tmp_path / "events")
    assert store.fingerprint == EventStore(out / "events").fingerprint
    here = local_model(load_job(job), store, tmp_path / "model")
    there = Model.load(out / "model")
    for name, weights in here.weights.items():
        np.testing.assert_allclose(there.weights[name], weights, atol=1e-4)
    assert store.head(1).truth["x"] != EventStore(out / "test_events").head(1).truth["x"]


def test_a_second_run_redoes_nothing_and_other_settings_are_refused(finished_run):
    job, out = finished_run
    files = [*out.glob("results/*"), *out.glob("model/*"), *out.glob("events/*")]
    stamps = [file.stat().st_mtime_ns for file in files]
    rayfree.run(job, out)
    with pytest.raises(InputError, match=r"train\.epochs was 3, is now 4"):
        rayfree.run(job, out, set=["train.epochs=4"])
    assert [file.stat().st_mtime_ns for file in files] == stamps


def test_an_unreachable_tracking_server_costs_a_warning(finished_run, monkeypatch, capsys):
    import socket

    with socket.socket() as closed:  # bound, so that it is ours, but not listening
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{closed.getsockname()[1]}")
        assert (rayfree.run(*finished_run) / "report.html").exists()
    assert capsys.readouterr().err.count("warning: MLflow") == 1


def test_results_are_the_bare_fitters_whatever_the_workers(
    test_store, model_path, learned, events, tmp_path
):
    out = rayfree.reconstruct(test_store, model_path, tmp_path / "all", estimator="mle", workers=2)
    rows = pd.read_parquet(out)
    expected = fit(learned, events)
    pd.testing.assert_frame_equal(rows[expected.columns], expected)
    assert (rows.weight == rows.event_id / 2).all() and (rows.input_status == rows.event_id).all()
    with pytest.raises(InputError, match="needs 999 CPUs"):
        rayfree.reconstruct(test_store, model_path, tmp_path / "none", workers=999)


@pytest.mark.usefixtures("in_process")
def test_a_file_is_reconstructed_with_selection_limit_and_a_broken_event(
    model_path, events, detector, tmp_path
):
    hits, geometry, _ = tables_of(first(events, 20), detector)
    hits.loc[hits.event_id == 5, "charge"] = np.nan
    hits.to_csv(tmp_path / "hits.csv", index=False)
    geometry.to_csv(tmp_path / "sensors.csv", index=False)
    options = {
        "select": [17, 3, 5, 9],
        "limit": 3,
        "fix": {"inelasticity": "1"},
        "geometry": tmp_path / "sensors.csv",
    }
    rows = pd.read_parquet(
        rayfree.reconstruct(tmp_path / "hits.csv", model_path, tmp_path / "out", **options)
    )
    assert (
        rows.event_id.tolist() == [3, 5, 9]
        and rows.status[1] == "bad_input"
        and rows.inelasticity[0] == 1
    )
    assert "true_x" not in rows and not (tmp_path / ".out.events").exists()
    assert "Estimates" in rayfree.report(tmp_path / "out", tmp_path / "blind.html").read_text()


def test_a_damaged_store_stops_reconstruction_with_its_cause(test_store, model_path, tmp_path):
    shutil.copytree(test_store, tmp_path / "events")
    (tmp_path / "events/parts/00000/sensor/c/0").unlink()
    with pytest.raises(InputError, match="sensor is missing or damaged"):
        rayfree.reconstruct(tmp_path / "events", model_path, tmp_path / "out", workers=1)


def test_a_job_from_tables_gives_the_model_of_the_same_events(finished_run, tmp_path, request):
    job, out = finished_run
    store = EventStore(out / "events")
    for number, part in enumerate(store):
        hits, geometry, truth = tables_of(part, store.detector)
        hits.to_parquet(tmp_path / f"hits{number}.parquet")
        truth.to_parquet(tmp_path / f"truth{number}.parquet")
    geometry.to_parquet(tmp_path / "sensors.parquet")
    inputs = {"files": "hits*.parquet", "truth": "truth*.parquet", "geometry": "sensors.parquet"}
    (tmp_path / "job.yaml").write_text(
        json.dumps({"inputs": inputs, "train": job["train"], "test": {"events": 30}})
    )
    on_ray = rayfree.import_(
        tmp_path / "hits*.parquet",
        tmp_path / "store",
        truth=tmp_path / "truth*.parquet",
        geometry=tmp_path / "sensors.parquet",
    )
    request.getfixturevalue("in_process")
    imported = rayfree.run(tmp_path / "job.yaml", tmp_path / "out")
    assert EventStore(on_ray).fingerprint == EventStore(imported / "events").fingerprint
    for name, weights in Model.load(imported / "model").weights.items():
        np.testing.assert_allclose(Model.load(out / "model").weights[name], weights, atol=1e-4)
    assert len(pd.read_parquet(imported / "results")) == 30
    assert len(np.unique(everything(EventStore(imported / "events")).columns["source_file"])) == 6


def spoilt(model, how):
    weights = dict(model.weights)
    if how == "narrowed":  # the hit term counts five times
        weights |= {
            name: 5 * weights[name] for name in ("hit.0.relative.3.weight", "hit.0.relative.3.bias")
        }
        return replace(model, weights=weights)
    features = model.metadata.features.model_copy(update={"light_speed": 0.21})
    return replace(model, metadata=model.metadata.model_copy(update={"features": features}))


@pytest.mark.parametrize(
    ("how", "fault"),
    [
        ("sound", None),
        pytest.param("shifted", "t is biased", marks=pytest.mark.slow),
        ("narrowed", "intervals of t"),
        pytest.param(
            "barely trained",
            r"intervals of \w+ hold the truth in [0-4]?\d%",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_validation_tells_sound_models_from_spoilt_ones(
    job, store, model, model_path, test_store, tmp_path, how, fault
):
    if how == "barely trained":
        local_model(
            load_job(job, {"train.epochs": 1, "train.steps_per_epoch": 20}),
            store,
            tmp_path / "model",
        )
    elif how != "sound":
        with claim(tmp_path / "model", "model", {}) as output:
            spoilt(model, how).save(output.work)
    options = {"limit": 200 if fault is None else 100, "set": {"reconstruct.effective_samples": 60}}
    if fault is None:
        verdict = rayfree.validate(model_path, store.path, tmp_path / "out", job=job, **options)
        gaps = json.loads((tmp_path / "out/verdict.json").read_text())["reweighting_gaps"]
        assert verdict.passed and len(gaps) == 3 and max(max(gap.values()) for gap in gaps) < 0.15
        assert len(figures_shown(tmp_path / "out/report.html", tmp_path)) >= 8
    else:
        verdict = rayfree.validate(tmp_path / "model", test_store, tmp_path / "out", **options)
        assert not verdict.passed and re.search(fault, str(verdict))


@pytest.mark.slow
def test_a_sweep_stops_weak_trials_survives_a_failure_and_keeps_what_ended(
    ray_session, tracking_uri, tmp_path
):
    from helpers import wait_for

    rates = [5e-3, 4e-3, 1e30, 1e-6]
    sweep = {"over": {"train.learning_rate": rates}, "early_stopping": True, "concurrent": 2}
    job = {**TINY, "name": "rates", "sweep": sweep | {"seeds": 1}}
    trials = rayfree.sweep(job, tmp_path / "out", set=["train.epochs=4"])
    assert trials.learning_rate.tolist() == rates and "diverged" in trials.cause[2]
    assert trials.status[2:].tolist() == ["failed", "stopped"]
    rows = pd.read_parquet(tmp_path / "out" / trials.results[0])
    assert trials.vertex_error[0] == pytest.approx(median_errors(rows)[0])
    assert trials.vertex_error[0] < 0.5 * np.median(
        np.linalg.norm(rows[["true_x", "true_y", "true_z"]], axis=1)
    )
    ray = ray_session.ray
    wait_for(lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"], 60)
    assert len(list(tmp_path.glob("out/stages/events-*"))) == 1
    assert load_job(tmp_path / "out/best.yaml").train.learning_rate in rates[:2]
    _, runs = mlflow_runs(tracking_uri)
    (parent,) = [run.info.run_id for run in runs if run.info.run_name == "rates"]
    assert sum(run.data.tags.get("mlflow.parentRunId") == parent for run in runs) == 4
    assert not list(tmp_path.rglob("ml*"))
    stamps = {file: file.stat().st_mtime_ns for file in tmp_path.glob("out/trials/*.json")}
    rayfree.sweep(job, tmp_path / "out", set=["train.epochs=4"])
    # The failed one.
    assert sum(file.stat().st_mtime_ns != stamp for file, stamp in stamps.items()) == 1
    assert figures_shown(tmp_path / "out/report.html", tmp_path)


@pytest.mark.slow
def test_a_sweep_names_what_is_worse_grows_and_leaves_its_lineage(tracking_uri, tmp_path):
    out = tmp_path / "out"
    store = local_store(load_job(TINY), tmp_path / "events")
    job = {**TINY, "name": "lineage", "reconstruct": {"estimator": "mle"}, "test": {"events": 150}}
    job["train"] = TINY["train"] | {"calibration_events": 0, "proposal_steps": 0}
    over = {"train.learning_rate": [5e-3, 1e-7]}
    done = command(
        "sweep", json.dumps(job | {"sweep": {"over": over}}), "--events", store.path, "--out", out
    )
    assert "Trial 0 wins" in done.stdout and "vertex [m]" in done.stdout, done.stdout + done.stderr
    assert not list(out.glob("stages/events-*"))
    models = {file: file.stat().st_mtime_ns for file in out.glob("stages/model-*/model.json")}
    assert len(models) == 2 * 3

    over["train.learning_rate"].append(4e-3)
    job |= {"sweep": {"over": over, "seeds": 1}}
    trials = rayfree.sweep(job, out, events=store.path)
    assert trials.standing[1] == "worse" and len(list(out.glob("stages/model-*/model.json"))) == 7
    assert models == {file: file.stat().st_mtime_ns for file in models}

    name = rayfree.register(out / "best_model", "lineage", alias="best")
    rayfree.reconstruct(store.path, name, tmp_path / "fits", limit=3, workers=1)
    client, runs = mlflow_runs(tracking_uri)
    version = client.get_model_version_by_alias("lineage", "best")
    training = client.get_run(version.run_id)
    assert training.inputs.dataset_inputs[0].dataset.digest == store.fingerprint
    assert training.info.end_time - training.info.start_time > 500
    assert training.data.params["train.method"] == "ratios"
    sweep = client.get_run(training.data.tags["mlflow.parentRunId"])
    assert training.data.params["train.learning_rate"] in sweep.data.tags["rayfree.chosen"]
    assert sum(run.data.tags.get("mlflow.parentRunId") == sweep.info.run_id for run in runs) == 7
    (fits,) = [
        run for run in runs if run.data.tags.get("rayfree.results") == str(tmp_path / "fits")
    ]
    assert fits.data.tags["rayfree.fitted_with"] == version.tags["fingerprint"]


@pytest.mark.slow
def test_a_sweep_calibrates_only_its_chosen_model(ray_session, tmp_path):
    train = TINY["train"] | {"epochs": 2, "steps_per_epoch": 500}
    over = {"train.learning_rate": [5e-3, 1e-6]}
    job = {**TINY, "name": "chosen", "train": train, "sweep": {"over": over, "seeds": 1}}
    trials = rayfree.sweep(job, tmp_path / "out")
    good, bad = (Model.load(tmp_path / "out" / folder) for folder in trials.model)
    best = Model.load(tmp_path / "out/best_model")
    assert best.metadata.calibration and not (good.metadata.calibration or bad.metadata.calibration)
    np.testing.assert_equal(best.weights, good.weights)


@pytest.mark.slow
def test_optuna_sweeps_trials_that_train_on_two_workers(tmp_path):
    over = {
        "train.hitnet.width,train.chargenet.width": {
            "distribution": "integer",
            "low": 8,
            "high": 12,
        }
    }
    trials = rayfree.sweep(
        {**TINY, "sweep": {"over": over, "trials": 1}}, tmp_path / "out", set=["train.workers=2"]
    )
    assert trials.status.tolist() == ["finished"] and trials.epochs[0] == 3
    model = Model.load(next(tmp_path.glob("out/stages/model-*")))
    assert (
        len(model.layers("hit", 0)[0][1]) == len(model.layers("charge", 0)[0][1]) == trials.width[0]
    )


@pytest.mark.slow
def test_a_geometry_sweep_trains_once(tmp_path):
    small = {
        "simulate.events": 20_000,
        "train": TINY["train"],
        "test.events": 20,
        "reconstruct.estimator": "mle",
    }
    trials = rayfree.sweep(
        "geometry",
        tmp_path / "out",
        set=small | {"sweep.seeds": 1, "sweep.over": {"test.detector.spacing": [5, 14]}},
    )
    assert len(list(tmp_path.glob("out/stages/model-*"))) == 1
    pd.testing.assert_series_equal(pd.read_csv(tmp_path / "out/trials.csv").spacing, trials.spacing)
    assert (
        trials.exact_vertex_error.is_monotonic_increasing
        and trials.pass_share.is_monotonic_decreasing
    )
    assert (trials.effective_volume > 24**3 * trials.pass_share).all() and (trials.merit > 0).all()


def test_reports_show_their_figures_and_keep_markup_as_text(finished_run, tmp_path):
    _, out = finished_run
    assert len(figures_shown(out / "report.html", tmp_path)) == 10
    assert "&lt;img src=x" in (out / "report.html").read_text()
    shutil.copytree(out / "results", tmp_path / MARKUP)
    overlay = rayfree.report([tmp_path / MARKUP, out / "results_exact"], tmp_path / "both.html")
    assert (
        len(figures_shown(overlay, tmp_path)) == 8
        and "results_exact: median" in overlay.read_text()
    )


@pytest.mark.slow
def test_optuna_searches_test_detectors_in_a_bucket(tmp_path_factory):
    over = {"test.detector": [{"radius": radius} for radius in (8, 9, 10)]}
    job = {
        **TINY,
        "test": {"events": 20},
        "sweep": {"over": over, "trials": 2, "concurrent": 2, "seeds": 1},
    }
    with s3_server(tmp_path_factory.mktemp("s3")) as bucket:
        done = command(
            "sweep",
            json.dumps(job),
            "--out",
            f"{bucket}/sweep [1]",
            cwd=tmp_path_factory.mktemp("cwd"),
        )
        assert done.returncode == 0, done.stderr
        stages = [name.split("-")[0] for name in names_in(locate(f"{bucket}/sweep [1]/stages"))]
        trials = pd.read_csv(locate(f"{bucket}/sweep [1]/trials.csv").open())
    assert (
        trials.status.tolist() == ["finished"] * 2
        and stages.count("model") == stages.count("events") == 1
    )


@pytest.mark.slow
def test_a_piece_that_kills_every_worker_is_given_up(ray_session):
    with pytest.raises(rayfree.RunError, match="6 workers died on one piece"):
        ray_session.each(lambda: lambda piece: os._exit(1), [0], int, workers=1)
