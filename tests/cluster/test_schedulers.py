"""Slurm and Ray's autoscaler, for real. Both end by stopping every Ray in sight, so each gets namespaces of its own."""

import getpass
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
from clusters import ray_settings
from helpers import ROOT

import rayfree

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.geteuid() != 0, reason="namespaces need root")]
SIMULATE = ["simulate", "sphere", "--events", "3000", "--set", "simulate.events_per_part=500", "--out"]
SLURM = """ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmUser={user}
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=100
NodeName=localhost NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=4000
PartitionName=main Nodes=localhost Default=YES
"""
BATCH = """set -e
head -c 64 /dev/urandom > munge.key; chmod 600 munge.key
munged --force --key-file=$PWD/munge.key --socket=$PWD/munge.socket --pid-file=$PWD/munge.pid \
    --log-file=$PWD/munge.log --seed-file=$PWD/munge.seed
slurmctld; slurmd
timeout 30 sh -c 'until sinfo -h -t idle | grep -q idle; do sleep 0.5; done'
sbatch --wait --nodes=1 --cpus-per-task=2 --output=job.log "$@"
scontrol show job
"""
# Slurm's lookups find nothing on a host that has no address but 127.0.0.1.
NETWORK = 'ip link set lo up && ip addr add 10.78.0.1/32 dev lo && hostname localhost && "$@"'
AUTOSCALE = """
import sys
from ray.cluster_utils import AutoscalingCluster
from rayfree.cli import main
workers = {"cpu": {"resources": {"CPU": 2}, "node_config": {}, "min_workers": 0, "max_workers": 1}}
AutoscalingCluster({"CPU": 0}, workers, autoscaler_v2=sys.argv.pop(1) == "v2").start()
main()
"""


def isolated(folder, *command, **environment):
    """With no other process in sight, and no network but its own loopback."""
    inside = ["sh", "-c", NETWORK, "sh", *map(str, command)]
    environment = os.environ | {"RAY_TMPDIR": str(folder), "RES_OPTIONS": "attempts:0", **environment}
    unshare = ["unshare", "--pid", "--net", "--uts", "--kill-child", "--mount-proc"]
    return subprocess.run([*unshare, *inside], cwd=folder, env=environment, capture_output=True, text=True, timeout=240)


@pytest.fixture
def folder(tracking_uri):
    with tempfile.TemporaryDirectory() as short, ray_settings(tracking_uri):
        yield Path(short)


@pytest.mark.skipif(not shutil.which("slurmctld"), reason="Slurm is not installed")
def test_sbatch_runs_the_script_with_the_nodes_memory(folder):
    (folder / "slurm.conf").write_text(SLURM.format(folder=folder, user=getpass.getuser(), cpus=psutil.cpu_count()))
    script = ["bash", "-c", BATCH, "bash", ROOT / "cluster/slurm.sh", *SIMULATE, folder / "out"]
    done = isolated(folder, *script, SLURM_CONF=str(folder / "slurm.conf"))
    assert done.returncode == 0, done.stderr + "".join(log.read_text()[-2000:] for log in folder.glob("*.log"))
    assert rayfree.info(folder / "out")["events"] == 3000 and "mem=4000M" in done.stdout


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_cluster_scales_up_from_no_workers(folder, version):
    done = isolated(folder, sys.executable, "-c", AUTOSCALE, version, *SIMULATE, folder / "out", "--address", "auto")
    assert done.returncode == 0 and rayfree.info(folder / "out")["events"] == 3000, done.stderr
