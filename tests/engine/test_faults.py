"""A cluster of several nodes on this host, and what goes wrong on one."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import yaml
from clusters import actors_of, running, s3_server, two_nodes
from helpers import TINY, command, fit, local_model, local_store, mlflow_runs, wait_for

import rayfree
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore
from rayfree.model.folder import Model


@pytest.fixture(scope="module")
def cluster(tracking_uri, tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")), two_nodes(tracking_uri) as nodes:
        yield nodes


def through_three_faults(cluster, arguments, title, count):
    """Kill an actor, then a node, then the driver, each once more work is `count`ed as done.

    Then run it again.
    """
    arguments = [*arguments, "--address", cluster.address]
    with running(*arguments) as driver:

        def busy_node():
            done = count()
            wait_for(lambda: count() > done or driver.poll() is not None)
            assert driver.poll() is None, driver.said()
            return wait_for(
                lambda: next(
                    (node for node in cluster.worker_nodes if actors_of(node, title)), None
                ),
                60,
            )

        actors_of(busy_node(), title)[0].kill()
        cluster.remove_node(busy_node(), allow_graceful=False)
        cluster.grow()
        busy_node()
    wait_for(lambda: not any(actors_of(node, title) for node in cluster.worker_nodes))
    kept = count()
    again = command(*arguments)
    assert again.returncode == 0 and "kept from before" in again.stderr and kept >= 3, again.stderr


@pytest.mark.slow
def test_simulation_survives(cluster, tmp_path):
    job = {"simulate": {"events": 120_000, "events_per_part": 2000}}
    (tmp_path / "job.yaml").write_text(yaml.dump(job))
    arguments = ["simulate", tmp_path / "job.yaml", "--out", tmp_path / "out", "--workers", 2]
    through_three_faults(
        cluster,
        arguments,
        "MapWorker",
        lambda: len(list(tmp_path.glob("out.partial/parts/*/truth"))),
    )
    assert rayfree.info(tmp_path / "out")["events"] == 120_000
    assert (
        EventStore(tmp_path / "out").fingerprint
        == local_store(load_job(job), tmp_path / "unbroken").fingerprint
    )


@pytest.mark.slow
def test_training_survives(cluster, tmp_path):
    job = load_job(TINY, {"train.epochs": 8, "train.steps_per_epoch": 256, "train.batch_size": 64})
    (tmp_path / "job.yaml").write_text(job.model_dump_json())
    store = local_store(job, tmp_path / "events")
    counter = tmp_path / "out.partial/_training/finished.json"
    arguments = ["train", tmp_path / "job.yaml", "--events", store.path, "--out", tmp_path / "out"]
    through_three_faults(
        cluster,
        arguments,
        "RayTrainWorker",
        lambda: int(counter.read_text()) if counter.exists() else 0,
    )
    for name, weights in local_model(job, store, tmp_path / "unbroken").weights.items():
        np.testing.assert_allclose(Model.load(tmp_path / "out").weights[name], weights, atol=1e-3)


@pytest.mark.slow
def test_reconstruction_survives(cluster, store, model_path, learned, tmp_path):
    arguments = [
        "reconstruct",
        store.path,
        "--model",
        model_path,
        "--out",
        tmp_path / "out",
        "--limit",
        4000,
    ]
    arguments += ["--workers", 2, "--fix", "inelasticity=0.9"]
    through_three_faults(
        cluster, arguments, "MapWorker", lambda: len(list(tmp_path.glob("out.partial/part-*")))
    )
    rows = pd.read_parquet(tmp_path / "out")
    assert rows.event_id.tolist() == list(range(4000))
    some = store.head(4000).take(np.arange(0, 4000, 20))
    expected = fit(learned, some, "posterior", fix={"inelasticity": 0.9})
    pd.testing.assert_frame_equal(rows[::20].reset_index(drop=True), expected)


@pytest.mark.slow
def test_reconstruction_uses_a_node_that_joins(cluster, store, model_path, tmp_path):
    cluster.remove_node(next(iter(cluster.worker_nodes)))
    arguments = ["reconstruct", store.path, "--model", model_path, "--out", tmp_path / "out"]
    with running(*arguments, "--address", cluster.address) as driver:
        wait_for(lambda: list(tmp_path.glob("out.partial/part-*")))
        late = cluster.grow()
        wait_for(lambda: actors_of(late, "do_pieces") or driver.poll() is not None, 120)
        assert driver.poll() is None, driver.said()
    wait_for(lambda: not any(actors_of(node, "do_pieces") for node in cluster.worker_nodes))


@pytest.mark.slow
def test_a_training_starts_beside_a_reconstruction(cluster, store, model_path, learned, tmp_path):
    job = load_job(TINY)
    (tmp_path / "job.yaml").write_text(job.model_dump_json())
    events = local_store(job, tmp_path / "events")
    on_cluster = ["--address", cluster.address]
    fits = ["reconstruct", store.path, "--model", model_path, "--out", tmp_path / "fits"]
    training = [
        "train",
        tmp_path / "job.yaml",
        "--events",
        events.path,
        "--out",
        tmp_path / "model",
    ]
    with running(*fits, "--limit", 12_000, *on_cluster) as fitter:
        wait_for(lambda: list(tmp_path.glob("fits.partial/part-*")))
        started = time.monotonic()
        with running(*training, *on_cluster) as trainer:
            wait_for(lambda: any(actors_of(n, "RayTrainWorker") for n in cluster.worker_nodes), 300)
            print(f"its worker started after {time.monotonic() - started:.0f} s")
            assert 0 < rayfree.info(tmp_path / "fits")["events_done"] < 11_000
            assert trainer.wait(600) == 0, trainer.said()
        assert fitter.wait(900) == 0, fitter.said()
    rows = pd.read_parquet(tmp_path / "fits")
    assert rows.event_id.tolist() == list(range(12_000))
    expected = fit(learned, store.head(12_000).take(np.arange(0, 12_000, 200)), "posterior")
    pd.testing.assert_frame_equal(rows[::200].reset_index(drop=True), expected)
    for name, weights in local_model(job, events, tmp_path / "alone").weights.items():
        np.testing.assert_allclose(Model.load(tmp_path / "model").weights[name], weights, atol=1e-3)


@pytest.mark.slow
def test_submit_runs_a_job_on_two_training_workers_into_a_bucket(cluster, tmp_path):
    (tmp_path / "my job.yaml").write_text(yaml.dump(TINY))
    submit = ["submit", "--address", cluster.dashboard]
    run = ["--", "run", "my job.yaml", "--out", "s3://physics/a; b", "--set", "train.workers=2"]
    done = command(*submit, *run, cwd=tmp_path)
    assert done.returncode == 0 and "vertex [m]" in done.stdout, done.stdout + done.stderr
    assert sorted(pd.read_parquet("s3://physics/a; b/results").event_id) == list(range(40))
    assert rayfree.info("s3://physics/a; b/events")["events"] == 3000


@pytest.mark.slow
def test_submit_ships_the_job_passes_on_exit_codes_and_needs_the_token(cluster, tmp_path):
    (tmp_path / "my job.yaml").write_text("simulate: {events: 77}")
    submit = ["submit", "--address", cluster.dashboard]
    run = ["--", "simulate", "my job.yaml", "--out", "s3://physics/shipped [1]; b"]
    done = command(*submit, *run, cwd=tmp_path)
    assert done.returncode == 0 and rayfree.info("s3://physics/shipped [1]; b")["events"] == 77, (
        done.stdout + done.stderr
    )
    assert command(*submit, "--", "info", "/nowhere").returncode == 2
    refused = command(*submit, *run, cwd=tmp_path, env=os.environ | {"RAY_AUTH_TOKEN": "wrong"})
    assert refused.returncode == 2 and "token" in refused.stderr

    endless = ["simulate", "sphere", "--events", "1000000000", "--out", str(tmp_path / "big")]
    job_id = rayfree.submit(endless, address=cluster.dashboard, detach=True)
    wait_for(lambda: rayfree.status(job_id, address=cluster.dashboard)["status"] == "running")
    assert rayfree.stop(job_id, address=cluster.dashboard)
    wait_for(lambda: rayfree.status(job_id, address=cluster.dashboard)["status"] == "stopped")
    shipped, failed, stopped = rayfree.jobs(address=cluster.dashboard)[-3:]
    assert (shipped["status"], failed["exit_code"], stopped["id"]) == ("succeeded", 2, job_id)
    log = command("logs", failed["id"], "--address", cluster.dashboard)
    assert log.returncode == 2 and "/nowhere" in log.stdout
    assert "no such job" in command("logs", "none", "--address", cluster.dashboard).stderr


@pytest.mark.slow
def test_a_full_disk_is_reported_and_the_run_goes_on_later(cluster, tmp_path):
    if (
        os.geteuid()
        or subprocess.run(["mount", "-t", "tmpfs", "-o", "size=6m", "tmpfs", tmp_path]).returncode
    ):
        pytest.skip("a small disk needs the right to mount one")
    try:
        arguments = [
            "simulate",
            "sphere",
            "--events",
            12_000,
            "--set",
            "simulate.events_per_part=2000",
        ]
        arguments += ["--out", tmp_path / "out", "--address", cluster.address, "--workers", 1]
        full = command(*arguments)
        assert (
            full.returncode == 1
            and "No space left" in full.stderr
            and "Traceback" not in full.stderr
        ), full.stderr
        subprocess.run(["mount", "-o", "remount,size=60m", tmp_path], check=True)
        assert "kept from before" in command(*arguments).stderr
        assert rayfree.info(tmp_path / "out")["events"] == 12_000
    finally:
        subprocess.run(["umount", "-l", tmp_path], check=True)


@pytest.mark.ray
def test_a_private_ray_keeps_to_loopback_and_ctrl_c_leaves_nothing(tmp_path):
    arguments = ["simulate", "sphere", "--events", 10**8, "--out", tmp_path / "out"]
    with running(*arguments) as driver:
        wait_for(lambda: list(tmp_path.glob("out.partial/parts/*/truth")))
        family = psutil.Process(driver.pid).children(recursive=True)
        listening = set()
        for process in family:
            with suppress(psutil.NoSuchProcess):
                listening |= {
                    link.laddr.ip for link in process.net_connections() if link.status == "LISTEN"
                }
        second = command(*arguments)
        os.killpg(driver.pid, signal.SIGINT)
        assert (
            driver.wait(120) == 1
            and "interrupted" in driver.said()
            and "Traceback" not in driver.said()
        )
    assert listening and listening <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert second.returncode == 2 and "another command" in second.stderr

    def gone(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() == "zombie"
        return True

    wait_for(lambda: all(map(gone, family)), 60)


@pytest.mark.slow
def test_commands_that_start_together_are_all_recorded(tmp_path):
    program = (
        "import sys; from upath import UPath; from rayfree.engine.tracking import tracked\n"
        "with tracked(UPath(sys.argv[1]), sys.argv[2], {}, sys.argv[2]) as run: "
        "run.metrics({'one': 1})"
    )
    environment = {
        name: value for name, value in os.environ.items() if name != "MLFLOW_TRACKING_URI"
    }
    for process in [
        subprocess.Popen([sys.executable, "-c", program, tmp_path, n], env=environment)
        for n in "abc"
    ]:
        process.wait()
    assert sorted(
        run.info.run_name for run in mlflow_runs(f"sqlite:///{tmp_path}/mlflow.db")[1]
    ) == ["a", "b", "c"]


@pytest.mark.slow
def test_under_uv_run_workers_use_the_drivers_python_and_install_nothing(tmp_path):
    (tmp_path / "program.py").write_text(
        "import sys; from rayfree.engine.session import Session\n"
        "with Session() as s:\n"
        "    print(s.ray.get(s.ray.remote(lambda: sys.prefix).remote()), "
        "s.ray.get_runtime_context().runtime_env)"
    )
    uv = [
        Path(sys.executable).with_name("uv"),
        "run",
        "--no-project",
        "--offline",
        "--python",
        sys.executable,
    ]
    done = subprocess.run(
        [*uv, "program.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.stdout.split() == [sys.prefix, "{}"], done.stderr
