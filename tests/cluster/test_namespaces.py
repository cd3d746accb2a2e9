"""A head and two workers, each with a network of its own that leads nowhere else."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import yaml
from clusters import bucket_environment
from helpers import RAYFREE, TINY, wait_for

from rayfree.engine import start

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.geteuid() != 0, reason="network namespaces need root"),
]
HOSTS = {"head": "10.77.0.1", "one": "10.77.0.2", "two": "10.77.0.3"}
HEAD = HOSTS["head"]
BIN = Path(sys.executable).parent


@pytest.fixture
def on():
    """on(host, *command) is that command's argument list within the host's namespace."""
    names = {host: f"rayfree-{os.getpid()}-{host}" for host in HOSTS}

    def ip(host, text):
        subprocess.run(["ip", "-n", names[host], *text.split()], check=True)

    try:
        for host, name in names.items():
            subprocess.run(["ip", "netns", "add", name], check=True)
            if host == "head":
                ip(host, "link add eth0 type bridge")
            else:
                ip("head", f"link add {host} type veth peer name eth0 netns {name}")
                ip("head", f"link set {host} master eth0 up")
            for text in (
                f"addr add {HOSTS[host]}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
                "route add default dev eth0",
            ):
                ip(host, text)
        yield lambda host, *command: ["ip", "netns", "exec", names[host], *map(str, command)]
    finally:
        for name in names.values():
            for pid in subprocess.run(
                ["ip", "netns", "pids", name], capture_output=True
            ).stdout.split():
                os.kill(int(pid), signal.SIGKILL)
            subprocess.run(["ip", "netns", "delete", name])


def test_the_main_job_runs_across_three_hosts(on, tmp_path):
    with (
        start.private_home() as home,
        tempfile.TemporaryDirectory() as short,
        open(tmp_path / "log", "w") as log,
    ):
        settings = {
            "HOME": home,
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "GLOO_SOCKET_IFNAME": "eth0",
            "PYTHONUNBUFFERED": "1",
        }
        settings |= {
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": start.TOKEN,
            "MLFLOW_TRACKING_URI": f"http://{HEAD}:5000",
        }
        settings["RES_OPTIONS"] = (
            "attempts:0"  # no name server is in reach, and each lookup would wait for one
        )
        environment = os.environ | settings | bucket_environment(f"http://{HEAD}:9000")
        environment.pop("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", None)

        def serve(host, *command):
            subprocess.Popen(
                on(host, *command), env=environment, cwd=tmp_path, stdout=log, stderr=log
            )

        def ask(*command, **changes):
            return subprocess.run(
                on("head", *command),
                env=environment | changes,
                cwd=tmp_path,
                capture_output=True,
                text=True,
                timeout=900,
            )

        def python(program):
            return ask(sys.executable, "-c", program)

        def answers(port):
            return not python(
                f"import socket; socket.create_connection(('{HEAD}', {port}))"
            ).returncode

        node = [
            "ray",
            "start",
            "--block",
            "--disable-usage-stats",
            "--object-store-memory",
            400 << 20,
            "--node-ip-address",
        ]
        serve("head", sys.executable, "-m", "moto.server", "-H", HEAD, "-p", 9000)
        serve(
            "head",
            "env",
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false",
            "mlflow",
            "server",
            "--host",
            HEAD,
            "--workers",
            1,
            "--backend-store-uri",
            "sqlite:///server.db",
        )
        serve(
            "head",
            *node,
            HEAD,
            "--head",
            "--num-cpus",
            0,
            "--dashboard-host",
            HEAD,
            "--temp-dir",
            short,
        )
        wait_for(lambda: all(map(answers, (9000, 5000, 8265))))
        # One by one: nodes that share a disk would race for the names of their sockets.
        for count, host in enumerate(("one", "two"), 2):
            serve(host, *node, HOSTS[host], "--address", f"{HEAD}:6379", "--num-cpus", 2)
            wait_for(
                lambda count=count: (
                    (tmp_path / "log").read_text().count("Ray runtime started") == count
                ),
                120,
            )
        assert not python("import s3fs; s3fs.S3FileSystem().mkdir('physics')").returncode

        (tmp_path / "job.yaml").write_text(yaml.dump(TINY))
        # Three training workers do not fit on one node.
        submit = [*RAYFREE, "submit", "--address", f"http://{HEAD}:8265", "--"]
        run = [*submit, "run", "job.yaml", "--out", "s3://physics/run", "--set", "train.workers=3"]
        refused = ask("env", "-u", "RAY_AUTH_TOKEN", *run, HOME=str(tmp_path))
        assert refused.returncode == 2 and "token" in refused.stderr
        done = ask(*run)
        assert done.returncode == 0, done.stdout + done.stderr

        assert (
            json.loads(ask(*RAYFREE, "info", "s3://physics/run/results", "--json").stdout)["events"]
            == 40
        )
        assert (
            "FINISHED"
            in python(
                "import mlflow; print(mlflow.search_runs(experiment_names=['rayfree']).status)"
            ).stdout
        )
        listing = ["ray", "list", "actors", "--address", f"http://{HEAD}:8265", "--format", "json"]
        workers = json.loads(ask(*listing, "--filter", "class_name=RayTrainWorker").stdout)
        assert len({worker["node_id"] for worker in workers}) == 2
