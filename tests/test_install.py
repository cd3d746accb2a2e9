"""The package, installed outside the checkout.

Its dependencies are borrowed from this venv, to save minutes.
"""

import os
import subprocess
import sys
import sysconfig
import tomllib
import venv

import pandas as pd
import pytest
from helpers import ROOT, first, write_ntuple, write_runs

from rayfree import load_model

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


@pytest.mark.slow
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


def installed_by_uv(source, folder, *options):
    """With dependencies of its own."""
    uv = [sys.executable, "-m", "uv", "--quiet"]
    subprocess.run([*uv, "venv", "--python", sys.executable, folder / "venv"], check=True)
    subprocess.run(
        [*uv, "pip", "install", "--python", folder / "venv", source, *options], check=True
    )
    (packages,) = folder.glob("venv/lib/*/site-packages")
    return packages


def test_the_small_install_asks_for_the_same_versions_as_the_whole():
    whole, small = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "small")
    )
    asked = small["dependencies"] + small["optional-dependencies"]["formats"]
    assert set(asked) < set(whole["dependencies"])


@pytest.mark.slow
def test_the_small_install_gives_the_same_fits(tmp_path, events, detector):
    packages = installed_by_uv(ROOT / "small", tmp_path, "-c", ROOT / "constraints.txt")
    assert not any((packages / name).exists() for name in ("torch", "ray", "mlflow"))
    write_runs(tmp_path / "data", events, detector, files=2, each=10)
    hits = pd.concat(map(pd.read_csv, tmp_path.glob("data/*")))
    hits.to_parquet(tmp_path / "all.parquet")
    model = ROOT / "tests/data/format-4/model"
    expected = load_model(model).fit(hits, estimator="posterior")
    for out, inputs in {"each": ["data/*", "--per-file"], "one": ["all.parquet"]}.items():
        rayfree(
            tmp_path,
            "reconstruct",
            *inputs,
            "--geometry=sensors.csv",
            "--model",
            model,
            "--out",
            out,
        )
        assert pd.read_parquet(tmp_path / out).nll.tolist() == pytest.approx(expected.nll.tolist())
    with pytest.raises(AssertionError, match="error: this needs the package"):
        rayfree(tmp_path, "run", "quickstart", "--out", "out")


@pytest.mark.slow
def test_the_lowest_versions_that_are_declared_do_the_work(tmp_path, events, detector):
    """But for torch, which is borrowed: its usual build is several GB."""
    (tmp_path / "overrides.txt").write_text("torch; sys_platform == 'none'")
    lowest = ["--resolution", "lowest-direct", "--overrides", tmp_path / "overrides.txt"]
    packages = installed_by_uv(ROOT, tmp_path, *lowest)
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    rayfree(tmp_path, "reconstruct", "--help")
    rayfree(tmp_path, "run", "quickstart", "--out", "out", *(f"--set={one}" for one in SMALL))
    write_ntuple(tmp_path / "mc.root", first(events, 5), detector)
    rayfree(tmp_path, "reconstruct", "mc.root", "--model=out/model", "--out=fits", "--workers=1")
    rayfree(tmp_path, "export", "fits", "--out=fits.h5")
    rayfree(tmp_path, "sample", "mc.root", "--event=1", "--model=out/model", "--samples=1000")
    assert len(pd.read_parquet(tmp_path / "fits")) == 5 and (tmp_path / "samples.png").exists()
