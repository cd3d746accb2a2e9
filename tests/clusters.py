"""Ray clusters of several nodes, and S3 servers, on this host's loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest.mock import patch

import psutil
import pytest
from helpers import RAYFREE, wait_for

from rayfree.engine import start


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def bucket_environment(url):
    secrets = {
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    return {
        "AWS_ENDPOINT_URL": url,
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "*",
        "no_proxy": "*",
        **secrets,
    }


@contextmanager
def running(*arguments):
    with tempfile.TemporaryFile("w+") as log:
        # A shell's background job ignores Ctrl-C, and would pass that on.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        process = subprocess.Popen(
            [*RAYFREE, *map(str, arguments)], stdout=log, stderr=log, start_new_session=True
        )
        signal.signal(signal.SIGINT, before)
        process.said = lambda: (log.seek(0), log.read())[1]
        try:
            yield process
        finally:
            process.kill()
            process.wait()


def actors_of(node, title):
    found = []
    for process in psutil.Process(node.all_processes["raylet"][0].process.pid).children(
        recursive=True
    ):
        with suppress(psutil.Error):
            found += [process] * (title in " ".join(process.cmdline()))
    return found


@contextmanager
def s3_server(folder, real=False):
    """SeaweedFS where it is installed, and otherwise moto's server, unless a `real` one is
    needed."""
    import s3fs

    if real and not shutil.which("weed"):
        pytest.skip("SeaweedFS is not installed; conda-forge has it")
    port = free_port()
    program = [sys.executable, "-m", "moto.server", "-p", port]
    if shutil.which("weed"):
        ports = {
            f"{part}.port{kind}": free_port()
            for part in ("master", "volume", "filer")
            for kind in ("", ".grpc")
        }
        options = {
            "dir": folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "s3.port": port,
            **ports,
        }
        options |= {
            "s3.port.grpc": free_port(),
            "s3.port.iceberg": 0,
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 256,
        }
        program = [
            "weed",
            "server",
            "-s3",
            "-volume.max=100",
            *(f"-{name}={value}" for name, value in options.items()),
        ]
    with (
        patch.dict(os.environ, bucket_environment(f"http://127.0.0.1:{port}")),
        open(folder / "log", "w") as log,
    ):
        server = subprocess.Popen(list(map(str, program)), stdout=log, stderr=log)
        try:
            wait_for(lambda: listens(port) or server.poll() is not None)
            assert server.poll() is None, (folder / "log").read_text()
            s3fs.S3FileSystem.clear_instance_cache()
            s3fs.S3FileSystem().mkdir("physics")
            yield "s3://physics"
        finally:
            server.kill()


@contextmanager
def ray_settings(tracking_uri):
    settings = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": start.TOKEN,
    }
    # Ray would take that of one core, and warn of the few processes that two trainings need.
    settings |= {"RAY_worker_maximum_startup_concurrency": "8"}
    settings |= {"GLOO_SOCKET_IFNAME": "lo", "MLFLOW_TRACKING_URI": tracking_uri}
    settings |= {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with start.private_home() as home, patch.dict(os.environ, settings | {"HOME": home}):
        yield


@contextmanager
def two_nodes(tracking_uri, with_dashboard=True, megabytes=400):
    """A head that does no work, and two nodes that do."""
    with ray_settings(tracking_uri):
        from ray.cluster_utils import Cluster

        dashboard = free_port()
        quick = {"health_check_period_ms": 500, "health_check_failure_threshold": 4}
        head = {"num_cpus": 0, "include_dashboard": with_dashboard, "dashboard_port": dashboard}
        # Jobs are submitted through it.
        head |= {"_system_config": quick, "dashboard_agent_listen_port": free_port()}
        nodes = Cluster(initialize_head=True, head_node_args=head)
        nodes.grow = lambda: nodes.add_node(
            num_cpus=2, object_store_memory=megabytes << 20, dashboard_agent_listen_port=0
        )
        nodes.dashboard = f"http://127.0.0.1:{dashboard}"
        try:
            nodes.grow(), nodes.grow()
            yield nodes
        finally:
            nodes.shutdown()
