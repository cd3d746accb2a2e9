"""What a plan needs against what a cluster has."""

import os
import socket
import sys

import pandas as pd
import pytest
import yaml
from helpers import TINY, command

from rayfree import InputError
from rayfree.backends.devices import gpu_fault
from rayfree.engine.resources import room
from rayfree.engine.session import Session


@pytest.mark.parametrize(
    ("gpus", "workers"), [(0.6, 3), (0.5, 4), (1 / 3, 5), (1, 3), (2, 1), (3, 0), (0, 6)]
)
def test_a_share_of_a_gpu_must_fit_on_one_device_beside_a_cpu(gpus, workers):
    assert room([{"CPU": 4, "GPU": 1}, {"CPU": 2, "GPU": 2}, {"GPU": 8}], 1, gpus) == workers


@pytest.mark.parametrize("listens", [False, True])
def test_an_address_where_no_ray_answers_is_refused_without_starting_ray(listens):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        ours.listen() if listens else None
        with (
            pytest.raises(InputError, match="no Ray cluster answers"),
            Session(f"127.0.0.1:{ours.getsockname()[1]}") as s,
        ):
            s.start()


@pytest.mark.ray
@pytest.mark.skipif(gpu_fault() is None, reason="torch can use this machine's GPU")
@pytest.mark.slow
def test_a_gpu_that_torch_cannot_use_and_a_long_temporary_folder_do_not_stop_a_run(
    tmp_path, tracking_uri
):
    """Ray is told of a GPU as it would be of Apple's, and a driver's program makes it start before
    the output."""
    long = tmp_path / ("long" * 30)
    long.mkdir()
    (long / "nvidia-smi").write_text("#!/bin/sh\n")
    (long / "nvidia-smi").chmod(0o755)
    (tmp_path / "job.yaml").write_text(yaml.dump(TINY))
    environment = {
        "RAY_OVERRIDE_RESOURCES": '{"GPU": 1}',
        "TMPDIR": str(long),
        "MLFLOW_TRACKING_URI": tracking_uri,
    }
    environment["PATH"] = os.pathsep.join(
        [str(long), os.path.dirname(sys.executable), os.environ["PATH"]]
    )
    run = ["run", tmp_path / "job.yaml", "--out", tmp_path / "out", "--set", "reconstruct.gpus=0.5"]
    done = command(*run, env=os.environ | environment)
    assert done.returncode == 0 and "note: the GPUs are not used, since torch" in done.stderr, (
        done.stderr
    )
    assert len(pd.read_parquet(tmp_path / "out/results")) == 40
