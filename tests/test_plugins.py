"""examples/plugin, installed as a user would, beside a package that is broken."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, command, first, fit, tables_of

import rayfree
from rayfree import InputError
from rayfree.config.loading import load_job
from rayfree.inference.estimators import Maximum
from rayfree.simulators.generator import Generator

EXAMPLE = ROOT / "examples/plugin"


@pytest.fixture(scope="module")
def installed(tmp_path_factory, tracking_uri):
    """The environment of a command that has both packages."""
    site = tmp_path_factory.mktemp("site")
    source = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("source") / "plugin")
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, source],
        check=True,
    )
    (site / "cracked.py").write_text("raise OSError('libgeant is missing')")
    (site / "cracked-1.dist-info").mkdir()
    (site / "cracked-1.dist-info/METADATA").write_text("Name: cracked\nVersion: 1\n")
    (site / "cracked-1.dist-info/entry_points.txt").write_text(
        "[rayfree.readers]\ncracked = cracked:Reader\n"
    )
    return os.environ | {"PYTHONPATH": str(site), "MLFLOW_TRACKING_URI": tracking_uri}


@pytest.mark.slow
def test_a_job_uses_all_three_on_ray_workers(installed, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(installed["PYTHONPATH"])
    job = load_job(
        shutil.copy(EXAMPLE / "job.yaml", tmp_path),
        {"simulate.simulator": "rayfree_lantern:Lantern"},
    )
    detector = job.build_detector()
    events = Generator(job.simulate, detector, job.hypothesis).generate(
        60, np.random.default_rng(0)
    )[0]
    tables_of(events, detector)[1].to_csv(tmp_path / "sensors.csv", index=False)
    with open(tmp_path / "data.jsonl", "w") as file:
        for row in range(len(events)):
            one = events.take(np.array([row]))
            line = {
                "event_id": row,
                "sensors": one.sensor.tolist(),
                "times": (2 * one.time).tolist(),
            }
            truth = {name: values[0] for name, values in one.truth.items()}
            print(json.dumps(line | truth | {"camera_z": truth["z"] + 0.3}), file=file)
    done = command(
        "run",
        tmp_path / "job.yaml",
        "--out",
        tmp_path / "out",
        "--set=train.calibration_events=0",
        env=installed,
    )
    assert done.returncode == 0 and 'the reader "cracked" is left out' in done.stderr, done.stderr
    rows = pd.read_parquet(tmp_path / "out/results")
    assert (rows.n_hits == events.n_hits).all() and abs(rows.x - rows.true_x).median() < 0.2
    assert (rows.z - rows.true_z).median() == pytest.approx(0.3, abs=0.02)
    is_inside = rows.outside_evidence <= 0  # the others' intervals reach out to their rivals
    assert is_inside.mean() > 0.9 and rows.z_err[is_inside].max() < 0.021
    assert "lantern" not in (tmp_path / "out/model/model.json").read_text()


@pytest.mark.slow
def test_the_flasher_is_simulated_trained_validated_and_displayed(installed, tmp_path):
    out = tmp_path / "out"
    model = out / "model"
    for arguments in (
        ("run", EXAMPLE / "flasher.yaml", "--out", out),
        ("validate", model, "--events", out / "test_events", "--out", tmp_path / "check"),
        ("display", out / "test_events", "--event=0", "--model", model, "--out", out / "one.png"),
    ):
        done = command(*arguments, env=installed)
        assert done.returncode == 0, done.stdout + done.stderr
    rows = pd.read_parquet(out / "results")
    assert np.corrcoef(rows.width, rows.true_width)[0, 1] > 0.9


def test_an_installed_source_is_known_by_its_name(installed, tmp_path):
    assert all(len(file.read_text().splitlines()) < 150 for file in EXAMPLE.glob("*.py"))
    store = tmp_path / "events"
    done = command(
        "simulate", EXAMPLE / "flasher.yaml", "--events=20", "--out", store, env=installed
    )
    assert done.returncode == 0, done.stderr
    assert rayfree.open_events(store).truth().width.between(5, 50).all()


@pytest.mark.parametrize(
    ("name", "cause"), [("cracked", "libgeant is missing"), ("jsonn", 'Did you mean "jsonl"')]
)
def test_a_broken_or_missing_plugin_is_named(installed, tmp_path, name, cause):
    (tmp_path / "file").write_text("text")
    done = command("info", tmp_path / "file", "--format", name, env=installed)
    assert done.returncode == 2 and f'"{name}"' in done.stderr and cause in done.stderr


class Beam(rayfree.Settings):
    x: float

    def nll(self, parameters, columns):
        return 0.5 * ((parameters["x"] - self.x) / 0.01) ** 2


class Brightest(Maximum):
    def estimate(self, problem):
        found = super().estimate(problem)
        return found._replace(
            columns=found.columns
            | {"peak": np.maximum.reduceat(problem.prepared.events.charge, [0])}
        )

    def columns(self, hypothesis):
        return ["peak"]


BEAM = [{"use": f"{__name__}:Beam", "x": 1.5}]


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_every_estimator_takes_a_term(exact, events, estimator):
    rows = fit(exact, first(events, 4), terms=BEAM, estimator=estimator)
    np.testing.assert_allclose(rows[["x", "x_err"]], [[1.5, 0.01]] * 4, atol=0.004)


def test_a_scan_shows_a_term_and_an_estimator_adds_a_column(store, job, exact, events):
    table = rayfree.scan(
        store.path, 3, "exact", "x", job=job, points=5, set={"reconstruct.terms": BEAM}
    )
    np.testing.assert_allclose(table.exact_beam, 0.5 * ((table.x - 1.5) / 0.01) ** 2)
    np.testing.assert_allclose(
        table.exact_hit + table.exact_charge + table.exact_beam, table.exact_total
    )
    assert fit(exact, first(events, 1), estimator=f"{__name__}:Brightest").peak[0] == 1


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ({"use": f"{__name__}:Beam", "xx": 1}, 'Did you mean "x"'),
        ({"use": "os:system"}, "should be a rayfree.Settings"),
    ],
)
def test_a_term_is_checked_before_any_compute(exact, events, term, cause):
    with pytest.raises(InputError, match=cause):
        fit(exact, events, terms=[term])
