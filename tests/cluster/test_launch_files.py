import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import pytest
import yaml
from helpers import ROOT

from rayfree.config.loading import load_job

CLUSTER = ROOT / "cluster"
STAND_INS = {
    "scontrol": "echo node1; echo node2",
    "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
    "getent": "echo 127.0.1.1 STREAM node1",
    "ip": '[[ $2 == route ]] && echo "local $4 src $4 uid 0" || echo "2: ib0 inet 10.0.0.7/8"',
    "rayfree": 'printf "%s\\n" "$RAY_ADDRESS" "${#RAY_AUTH_TOKEN}" '
    '"$GLOO_SOCKET_IFNAME" "$NCCL_SOCKET_IFNAME" "$HOME" "$@"; exit 3',
}


def test_the_scripts_pass_shellcheck():
    scripts = [*CLUSTER.glob("*.sh"), ROOT / ".ci/run"]
    assert subprocess.run([Path(sys.executable).with_name("shellcheck"), *scripts]).returncode == 0


@pytest.mark.parametrize(
    ("ray", "code", "printed"),
    [
        (
            'echo "$3"; while [[ $1 != -- ]]; do shift; done; shift; "$@"; exit 0',
            3,
            "10.0.0.7:6379\nauto\n64\nib0\nib0\n{home}\nrun\nmy $job.yaml\n",
        ),
        ("exit 0", 1, ""),
    ],
    ids=["ray runs the command", "ray fails silently"],
)
def test_the_slurm_script_exits_with_the_commands_own_code(tmp_path, ray, code, printed):
    for name, body in (STAND_INS | {"ray": ray}).items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
    slurm = {
        "SLURM_JOB_NODELIST": "node[1-2]",
        "SLURM_JOB_NUM_NODES": "2",
        "SLURM_CPUS_PER_TASK": "8",
    }
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path), **slurm}
    script = ["bash", CLUSTER / "slurm.sh", "run", "my $job.yaml"]
    done = subprocess.run(script, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (code, printed.format(home=tmp_path)) and not list(
        tmp_path.glob(".rayfree*")
    )


def test_the_launcher_file_fits_rays_schema():
    schema = json.loads(
        distribution("ray").locate_file("ray/autoscaler/ray-schema.json").read_text()
    )
    errors = jsonschema.Draft7Validator(schema).iter_errors(
        yaml.safe_load((CLUSTER / "vms.yaml").read_text())
    )
    assert [error.message for error in errors] == []


def test_the_rayjob_has_the_gpus_and_the_ray_that_it_asks_for():
    spec = yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())["spec"]
    words = shlex.split(spec["entrypoint"])
    job = load_job(words[2], [word for word in words if "=" in word])
    groups = spec["rayClusterSpec"]["workerGroupSpecs"]
    assert not any(group["replicas"] or group["minReplicas"] for group in groups)
    limits = [
        (group["maxReplicas"], group["template"]["spec"]["containers"][0]["resources"]["limits"])
        for group in groups
    ]
    assert (
        sum(count * int(limit.get("nvidia.com/gpu", 0)) for count, limit in limits)
        >= job.train.workers * job.train.gpus
    )
    assert (
        f"ray=={spec['rayClusterSpec']['rayVersion']}\n" in (ROOT / "constraints.txt").read_text()
    )


def test_the_dockerfile_copies_files_that_exist():
    lines = re.findall(r"(?m)^COPY (.*) \S+$", (CLUSTER / "Dockerfile").read_text())
    assert lines and all((ROOT / name).exists() for line in lines for name in line.split())


def test_the_launchers_machines_can_start_and_reach_each_other():
    machines = yaml.safe_load((CLUSTER / "vms.yaml").read_text())["available_node_types"]
    for machine in machines.values():
        assert {"ImageId", "BlockDeviceMappings", "IamInstanceProfile"} <= set(
            machine["node_config"]
        )
    assert "--gpus=all" in machines["gpu"]["docker"]["worker_run_options"]
    assert re.search(
        r"apt-get install.* openssh-client rsync", (CLUSTER / "Dockerfile").read_text()
    )


def test_the_rayjob_scales_and_states_its_kuberay():
    text = (CLUSTER / "rayjob.yaml").read_text()
    assert yaml.safe_load(text)["spec"]["rayClusterSpec"]["enableInTreeAutoscaling"] and re.search(
        r"KubeRay 1\.\d", text
    )


def closed(schema):
    """Kubernetes drops a field that its schema lacks; here that is an error."""
    if not isinstance(schema, dict):
        return schema
    inner = {key: closed(value) for key, value in schema.items()}
    return (
        inner | {"additionalProperties": False}
        if schema.get("type") == "object" and "properties" in schema
        else inner
    )


@pytest.mark.skipif(
    "KUBERAY_CRD" not in os.environ,
    reason="KUBERAY_CRD does not name KubeRay's ray.io_rayjobs.yaml",
)
def test_the_rayjob_fits_kuberays_schema():
    versions = yaml.safe_load(Path(os.environ["KUBERAY_CRD"]).read_text())["spec"]["versions"]
    (schema,) = [
        version["schema"]["openAPIV3Schema"] for version in versions if version["name"] == "v1"
    ]
    errors = jsonschema.Draft4Validator(closed(schema)).iter_errors(
        yaml.safe_load((CLUSTER / "rayjob.yaml").read_text())
    )
    assert [error.message for error in errors] == []


@pytest.mark.skipif(not shutil.which("condor_submit"), reason="HTCondor is not installed")
def test_htcondor_passes_on_the_tracking_address_and_no_other_variable(tmp_path):
    ours = {"CONDOR_CONFIG": "ONLY_ENV", "MLFLOW_TRACKING_URI": "http://mlflow", "SECRET": "1"}
    macros = [f"venv={sys.prefix}", "shards=1", "inputs=hits.csv"]
    dry_run = ["condor_submit", "-dry-run", "-", *macros, CLUSTER / "htcondor.sub"]
    job = subprocess.check_output(dry_run, env=os.environ | ours, cwd=tmp_path, text=True)
    (environment,) = re.findall(r'(?m)^Environment="(.*)"$', job)
    cache = f"RAYFREE_CACHE={tmp_path}/rayfree-cache"
    assert sorted(environment.split()) == ["MLFLOW_TRACKING_URI=http://mlflow", cache]
