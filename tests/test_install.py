"""The package, installed outside the checkout.

Its dependencies are borrowed from this venv, to save minutes.
"""

import os
import subprocess
import sys
import sysconfig
import venv

import pytest
from helpers import ROOT

pytestmark = pytest.mark.ray
SMALL = [
    "simulate.events=500",
    "train.epochs=1",
    "train.steps_per_epoch=20",
    "test.events=10",
    "test.exact=false",
]


def installed(source, folder):
    venv.create(folder / "venv")
    python = folder / "venv/bin/python"
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "-q", "--no-deps", source],
        check=True,
    )
    (packages,) = folder.glob("venv/lib/*/site-packages")
    # Does not follow that venv's own .pth files.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    return packages / "rayfree"


def rayfree(folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        [folder / "venv/bin/rayfree", *arguments],
        cwd=folder,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_the_wheel_runs_the_quickstart_and_writes_nothing_into_itself(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "-o", tmp_path, ROOT],
        check=True,
        capture_output=True,
    )
    package = installed(next(tmp_path.glob("*.whl")), tmp_path)
    files = set(package.rglob("*"))
    done = rayfree(
        tmp_path, "run", "quickstart", "--out", "out", *(f"--set={setting}" for setting in SMALL)
    )
    assert "vertex [m]" in done.stdout
    assert "warning" not in done.stderr.lower() and "INFO" not in done.stderr
    assert {"report.html", "mlflow.db", "model", "results"} <= {
        path.name for path in tmp_path.glob("out/*")
    }
    assert set(package.rglob("*")) == files


def test_installing_from_git_brings_recipes_and_templates(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    installed(f"git+{ROOT.as_uri()}", tmp_path)
    rayfree(tmp_path, "init", "mine")
    rayfree(tmp_path, "report", ROOT / "tests/data/format-1/results", "--out", "report.html")
    assert (
        "simulate:" in (tmp_path / "mine.yaml").read_text()
        and "<h2>Residuals" in (tmp_path / "report.html").read_text()
    )
