"""Slurm, HTCondor and Ray's autoscaler, for real.

They start daemons, or stop every Ray in sight, so each gets namespaces of its own.
"""

import getpass
import os
import pwd
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import psutil
import pytest
from clusters import ray_settings
from helpers import ROOT, write_runs

import rayfree
from rayfree.compiled import cache_folder, cpu_key

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.geteuid() != 0, reason="namespaces need root"),
]
SIMULATE = [
    "simulate",
    "sphere",
    "--events",
    "3000",
    "--set",
    "simulate.events_per_part=500",
    "--out",
]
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
sbatch --wait --nodes=1 --output=job.log "$@"
scontrol show job
"""
CONDOR = """RELEASE_DIR = {release}
LOCAL_DIR = {folder}/condor
LOG = $(LOCAL_DIR)/log
LOCK = $(LOG)
RUN = $(LOG)
SPOOL = $(LOCAL_DIR)/spool
EXECUTE = $(LOCAL_DIR)/execute
use ROLE : Personal
CONDOR_HOST = 127.0.0.1
NETWORK_INTERFACE = 127.0.0.1
CONDOR_IDS = {user}
USE_SHARED_PORT = false
LIBEXEC = $(RELEASE_DIR)/libexec/condor
RUNBENCHMARKS = false
BASE_CGROUP =
NEGOTIATOR_INTERVAL = 3
SEC_DEFAULT_AUTHENTICATION_METHODS = FS
ALLOW_WRITE = *
ALLOW_DAEMON = *
ALLOW_NEGOTIATOR = *
"""
POOL = """set -e
mkdir -p condor/log condor/spool condor/execute
condor_master
timeout 60 sh -c 'until condor_status -af Name | grep -q . && condor_q; do sleep 1; done'
condor_submit "$@"
condor_wait -wait 170 rayfree-1.log
"""
# Slurm's lookups find nothing on a host that has no address but 127.0.0.1.
NETWORK = 'ip link set lo up && ip addr add 10.78.0.1/32 dev lo && hostname localhost && "$@"'
AUTOSCALE = """
import sys
from ray.cluster_utils import FAKE_HEAD_NODE_ID, AutoscalingCluster
from rayfree.cli import main
class Cluster(AutoscalingCluster):
    def _generate_config(self, *_, **__):  # Ray's wheel lacks the file that this would start from
        provider = {"type": "external", "use_node_id_as_ip": True, "launch_multiple": True}
        package = "ray.autoscaler._private.fake_multi_node.node_provider"
        provider["module"] = f"{package}.FakeMultiNodeProvider"
        provider |= {"disable_node_updaters": True, "disable_launch_config_check": True}
        provider["head_node_id"] = FAKE_HEAD_NODE_ID
        head = {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0}
        worker = {"resources": {"CPU": 2}, "node_config": {}, "min_workers": 0, "max_workers": 1}
        config = {"cluster_name": "test", "max_workers": 1, "provider": provider}
        config |= {"head_node_type": "ray.head.default", "auth": {}, "file_mounts": {}}
        config["available_node_types"] = {"ray.head.default": head, "cpu": worker}
        config["cluster_synced_files"] = []
        for kind in ("initialization", "setup", "head_setup", "worker_setup"):
            config[f"{kind}_commands"] = []
        config |= {"head_start_ray_commands": [], "worker_start_ray_commands": []}
        return config | {"upscaling_speed": 1.0, "idle_timeout_minutes": 5}
second = sys.argv.pop(1) == "v2"
environment = {"RAY_enable_autoscaler_v2": str(int(second))}
Cluster({"CPU": 0}, {}, autoscaler_v2=second).start(override_env=environment)
main()
"""


def isolated(folder, *command, **environment):
    """With no other process in sight, and no network but its own loopback."""
    inside = ["sh", "-c", NETWORK, "sh", *map(str, command)]
    environment = os.environ | {
        "RAY_TMPDIR": str(folder),
        "RES_OPTIONS": "attempts:0",
        **environment,
    }
    unshare = ["unshare", "--pid", "--net", "--uts", "--kill-child", "--mount-proc"]
    return subprocess.run(
        [*unshare, *inside],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
        timeout=240,
    )


@pytest.fixture
def folder(tracking_uri):
    with tempfile.TemporaryDirectory() as short, ray_settings(tracking_uri):
        yield Path(short)


@pytest.mark.skipif(not shutil.which("slurmctld"), reason="Slurm is not installed")
def test_sbatch_runs_the_script_with_the_nodes_memory(folder):
    (folder / "slurm.conf").write_text(
        SLURM.format(folder=folder, user=getpass.getuser(), cpus=psutil.cpu_count())
    )
    script = [
        "bash",
        "-c",
        BATCH,
        "bash",
        "--cpus-per-task=2",
        ROOT / "cluster/slurm.sh",
        *SIMULATE,
        folder / "out",
    ]
    done = isolated(folder, *script, SLURM_CONF=str(folder / "slurm.conf"))
    assert done.returncode == 0, done.stderr + "".join(
        log.read_text()[-2000:] for log in folder.glob("*.log")
    )
    assert rayfree.info(folder / "out")["events"] == 3000 and "mem=4000M" in done.stdout


@pytest.fixture
def inputs(folder, events, detector):
    """The arguments that fit six files of ten events each."""
    shutil.copytree(ROOT / "tests/data/format-4/model", folder / "model")
    write_runs(folder / "data", events, detector, files=6, each=10)
    (folder / "files.txt").write_text("".join(f"{file}\n" for file in folder.glob("data/*")))
    return ["@files.txt", "--geometry", "sensors.csv", "--model", "model", "--out", "fits"]


def assert_each_event_is_fitted_once(folder, done):
    logs = [*folder.glob("*.log"), *folder.glob("*.err"), *folder.glob("condor/log/StartLog")]
    said = done.stderr[-500:] + "".join(log.read_text()[-1500:] for log in logs)
    assert done.returncode == 0 and (folder / "fits").exists(), said
    assert sorted(pd.read_parquet(folder / "fits").event_id) == list(range(60))
    assert len(list(folder.glob("fits/_summary-*-of-2.json"))) == 2


@pytest.mark.skipif(not shutil.which("slurmctld"), reason="Slurm is not installed")
def test_a_slurm_array_fits_every_file(folder, inputs):
    settings = SLURM.format(folder=folder, user=getpass.getuser(), cpus=psutil.cpu_count())
    (folder / "slurm.conf").write_text(settings)
    script = ["bash", "-c", BATCH, "bash", "--array=1-2", ROOT / "cluster/slurm-array.sh", *inputs]
    done = isolated(folder, *script, SLURM_CONF=str(folder / "slurm.conf"))
    assert_each_event_is_fitted_once(folder, done)


@pytest.mark.skipif(not shutil.which("condor_master"), reason="HTCondor is not installed")
def test_htcondor_fits_every_file(folder, inputs):
    """HTCondor takes no job from root, so the pool and its jobs belong to `nobody`."""
    nobody = pwd.getpwnam("nobody")
    release = Path(shutil.which("condor_master")).parents[1]
    user = f"{nobody.pw_uid}.{nobody.pw_gid}"
    (folder / "condor_config").write_text(CONDOR.format(folder=folder, release=release, user=user))
    shutil.copy(ROOT / "cluster/htcondor.sub", folder)
    shutil.copytree(cache_folder() / cpu_key(), folder / "rayfree-cache" / cpu_key())
    subprocess.run(["chown", "-R", "nobody", folder], check=True)
    as_nobody = [
        "setpriv",
        f"--reuid={nobody.pw_uid}",
        f"--regid={nobody.pw_gid}",
        "--clear-groups",
    ]
    macros = [f"venv={sys.prefix}", "shards=2", f"inputs={' '.join(inputs)}"]
    script = [*as_nobody, "bash", "-c", POOL, "bash", *macros, "htcondor.sub"]
    done = isolated(folder, *script, CONDOR_CONFIG=str(folder / "condor_config"), HOME=str(folder))
    assert_each_event_is_fitted_once(folder, done)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_cluster_scales_up_from_no_workers(folder, version):
    done = isolated(
        folder,
        sys.executable,
        "-c",
        AUTOSCALE,
        version,
        *SIMULATE,
        folder / "out",
        "--address",
        "auto",
    )
    assert done.returncode == 0 and rayfree.info(folder / "out")["events"] == 3000, done.stderr
