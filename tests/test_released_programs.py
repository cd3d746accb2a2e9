"""Programs as users wrote them against each release.

They must keep working, and change only by an upgrade step of the changelog.
"""

import pandas as pd
import pytest
from helpers import ROOT, tables_of

import rayfree

SMALL = ["train.epochs=1", "train.steps_per_epoch=20", "train.batch_size=256", "test.events=10"]


@pytest.fixture
def tables(ray_session, in_process, store, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = tables_of(store.head(400), store.detector)
    for name, frame in zip(("hits", "sensors", "truth"), frames, strict=True):
        frame.to_csv(f"{name}.csv", index=False)


@pytest.mark.usefixtures("tables")
def test_for_the_release_of_format_1():
    model = ROOT / "tests/data/format-1/model"
    events = rayfree.import_("hits.csv", "events", geometry="sensors.csv", truth="truth.csv")
    changes = ["reconstruct.effort=1", "reconstruct.prior=flat", "reconstruct.effective_samples=50"]
    fits = rayfree.reconstruct(events, model, "fits", estimator="posterior", limit=5, set=changes)
    rows = pd.read_parquet(fits)
    assert rows.energy.between(rows.energy_q16, rows.energy_q84).all()
    assert rayfree.info(fits)["events"] == 5 and rayfree.info(model)["portable"]
    nll = rayfree.likelihood_of(events, 1, model)
    assert sum(nll.terms(nll.best)) == pytest.approx(nll(nll.best))


@pytest.mark.usefixtures("tables")
def test_for_the_release_of_format_2():
    files = ["inputs.files=hits.csv", "inputs.geometry=sensors.csv", "inputs.truth=truth.csv"]
    files += ["simulate=null", "detector={}", "test.exact=false"]
    out = rayfree.run("quickstart", "out", set=[*files, *SMALL])
    assert len(pd.read_parquet(out / "results")) == 10
    delays = ["train.shuffle=delays", "train.chargenet.loss=classifier", *SMALL[:3]]
    delays += ["train.method=ratios"]
    assert (
        rayfree.info(rayfree.train("geometry", out / "events", "m", set=delays))["method"]
        == "ratios"
    )


@pytest.mark.usefixtures("tables")
def test_for_the_release_of_format_3():
    folder = ROOT / "tests/data/format-3"
    model = rayfree.load_model(folder / "model")
    events = rayfree.open_events(folder / "events").head(2)
    rows = model.posterior(events.hits(), class_priors={"track": 1}, sensors_off=[3], guided=False)
    assert (rows.p_track == 1).all() and rows.p_value.between(0, 1).all()
    assert rayfree.forecast(folder / "model", events=50)["vertex_error"] > 0
