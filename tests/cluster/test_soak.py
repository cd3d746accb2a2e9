"""A hundred seeded kills of an actor, a node or the driver, over three stages, on a disk and on a
real S3 server."""

import random
import time
from collections import Counter
from contextlib import suppress

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pytest
from clusters import actors_of, running, s3_server, two_nodes
from helpers import TINY, local_model, local_store, wait_for

import rayfree
from rayfree.analysis.results import result_tables
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore
from rayfree.io.storage import locate, names_in
from rayfree.model.folder import Model

pytestmark = pytest.mark.slow
VICTIMS = {"actor": 6, "node": 2, "driver": 2}  # and their odds
KILLS = {"simulate": 20, "train": 10, "reconstruct": 20}  # in each of the two places
TRAIN = {
    "epochs": 14,
    "patience": 14,
    "steps_per_epoch": 128,
    "batch_size": 64,
    "calibration_events": 0,
}
JOB = load_job(TINY, {"simulate.events": 60_000, "simulate.events_per_part": 500, "train": TRAIN})
FITTED = 9000


@pytest.fixture(scope="module")
def cluster(tracking_uri, tmp_path_factory):
    with (
        s3_server(tmp_path_factory.mktemp("s3"), real=True),
        two_nodes(tracking_uri, with_dashboard=False) as nodes,
    ):
        yield nodes


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    local_store(JOB, folder / "simulate")
    local_model(JOB, local_store(load_job(TINY), folder / "few"), folder / "train")
    model = rayfree.load_model(folder / "train")
    events = rayfree.open_events(folder / "simulate")
    return folder, model.fit(events.head(FITTED), fix={"inelasticity": 1})


def soak(cluster, arguments, title, progress, kills, rng):
    """Each kill waits for a worker and for new work.

    A command that ends too soon is begun again.
    """
    done = Counter()
    fresh = []

    def workers():
        return [(node, actor) for node in cluster.worker_nodes for actor in actors_of(node, title)]

    while True:
        with running(*arguments, "--address", cluster.address, *fresh) as driver:
            while done.total() < kills and driver.poll() is None:
                before = progress()
                wait_for(lambda: driver.poll() is not None or (progress() != before and workers()))  # noqa: B023
                time.sleep(rng.uniform(0, 0.3))
                if driver.poll() is None and (alive := workers()):
                    node, actor = rng.choice(alive)
                    (victim,) = rng.choices(list(VICTIMS), list(VICTIMS.values()))
                    done[victim] += 1
                    if victim == "node":
                        cluster.remove_node(node, allow_graceful=False)
                        cluster.grow()
                    else:
                        with suppress(psutil.NoSuchProcess):
                            (actor if victim == "actor" else driver).kill()
            code = driver.wait(600)
            assert code in (0, -9) or "Run the command again" in driver.said(), driver.said()
        wait_for(lambda: not workers())
        if code == 0 and done.total() >= kills:
            return done
        fresh = ["--overwrite"] if code == 0 else fresh


@pytest.mark.parametrize("stage", KILLS)
@pytest.mark.parametrize("place", ["disk", "s3"])
def test_every_event_is_there_once_and_as_in_an_unbroken_run(
    cluster, unbroken, tmp_path, place, stage
):
    folder, fits = unbroken
    job = JOB.model_dump_json(exclude_unset=True)
    out = locate(tmp_path / stage if place == "disk" else f"s3://physics/{stage}")
    fit = [
        folder / "simulate",
        "--model",
        folder / "train",
        "--limit",
        FITTED,
        "--fix",
        "inelasticity=1",
    ]
    arguments, title, counted = {
        "simulate": ([job, "--workers", 2], "MapWorker", "parts"),
        "train": ([job, "--events", folder / "few"], "RayTrainWorker", "_training"),
        "reconstruct": ([*fit, "--workers", 2], "MapWorker", ""),
    }[stage]

    def progress():
        with suppress(FileNotFoundError):
            return len(names_in(locate(f"{out}.partial") / counted))

    kills = soak(
        cluster,
        [stage, *arguments, "--out", out],
        title,
        progress,
        KILLS[stage],
        random.Random(place + stage),
    )
    print(dict(kills))
    if stage == "simulate":
        assert rayfree.info(out)["events"] == 60_000
        assert EventStore(out).fingerprint == EventStore(folder / "simulate").fingerprint
    elif stage == "train":
        for name, weights in Model.load(folder / "train").weights.items():
            np.testing.assert_allclose(Model.load(out).weights[name], weights, atol=1e-3)
    else:
        pd.testing.assert_frame_equal(pa.concat_tables(result_tables(out)).to_pandas(), fits)
