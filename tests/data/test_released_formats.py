"""tests/data holds files as each released format wrote them.

They never change, and must always open.
"""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, everything

import rayfree
from rayfree.data.store import EventStore
from rayfree.io.outputs import FORMAT_VERSIONS
from rayfree.likelihood.prepared import prepare
from rayfree.methods.learned import learned_likelihood
from rayfree.methods.proposal.trained import NeuralProposal
from rayfree.model.encoding import Encoding
from rayfree.model.folder import Model
from rayfree.readers.truth import STANDARD

RELEASES = sorted((ROOT / "tests/data").glob("format-*"))
OF_LIGHT = {name: f"light_{name}" for name in STANDARD} | {"energy": "visible_energy"}
WITH_POSTERIORS = [folder for folder in RELEASES if (folder / "posteriors").exists()]


def test_todays_formats_are_among_them():
    for kind, name in {"event store": "events", "model": "model", "results": "results"}.items():
        versions = [
            json.loads((folder / name / "_rayfree.json").read_text())["format_version"]
            for folder in RELEASES
        ]
        assert FORMAT_VERSIONS[kind] in versions


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_they_open_whole_and_mean_the_same(folder, tmp_path):
    rows = pd.read_parquet(folder / "results")
    events = everything(EventStore(folder / "events"))
    np.testing.assert_array_equal(events.n_hits, rows.n_hits)
    np.testing.assert_array_equal(events.truth["energy"], rows.true_energy)
    for row in rows.to_dict("records"):
        nll = rayfree.likelihood_of(folder / "events", row["event_id"], folder / "model")
        row |= {name: row[own] for name, own in OF_LIGHT.items() if own in row}
        row = {"t_start": np.nan, "t_stop": np.nan} | row  # earlier lines had no ends
        assert nll(row) == pytest.approx(row["nll"], abs=1e-2)
    assert "Loss curves" in rayfree.report(folder / "results", tmp_path / "report.html").read_text()


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_a_model_keeps_the_fingerprint_that_its_results_name(folder):
    fitted = json.loads((folder / "results/_rayfree.json").read_text())["recipe"]
    assert Model.load(folder / "model").fingerprint == fitted["model"]


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_their_events_are_fitted_as_they_were(folder):
    before = pd.read_parquet(folder / "results")
    now = rayfree.load_model(folder / "model").fit(folder / "events")
    # A line that is now found to start or stop must fit better, and may move a little for it.
    has_end = now.filter(["t_start", "t_stop"]).notna().any(axis=1)
    assert (now.nll <= before.nll + 1e-2)[has_end].all() and not has_end.all()
    errors = np.where(has_end, 0.5, 0.01)
    # A fit that is pressed against the trained region's limits ends where rounding has it end.
    errors[(before.status == "outside_training") & ~has_end] = 0.03
    for name in before.columns.intersection(STANDARD):
        assert (abs(now[name] - before[name]) <= errors * before[f"{name}_err"] + 1e-9).all()


@pytest.mark.parametrize("folder", WITH_POSTERIORS, ids=lambda folder: folder.name)
def test_their_intervals_are_as_wide_as_they_were(folder):
    before = pd.read_parquet(folder / "posteriors")
    now = rayfree.load_model(folder / "model").posterior(folder / "events")
    ratios = [now[name] / before[name] for name in ("x_err", "t_err", "energy_err")]
    assert np.nanmedian(ratios) == pytest.approx(1, abs=0.05)


def test_an_amortised_posterior_of_format_3_means_the_same():
    """Its weights would take 1.4 MB, so seeded ones of the same shapes stand in. The modes are that
    release's."""
    released = json.loads((ROOT / "tests/data/proposal-3.json").read_text())
    store = EventStore(RELEASES[0] / "events")
    weights = {
        name: (0.5 * np.random.RandomState(n).standard_normal(shape) / np.sqrt(shape[-1])).astype(
            np.float32
        )
        for n, (name, shape) in enumerate(released["shapes"].items())
    }
    events = prepare(store.head(2), learned_likelihood(Model.load(RELEASES[0] / "model"))).events
    (modes,) = NeuralProposal.of(Encoding(**released["encoding"]), weights, store.detector).modes(
        events
    )
    for name, found in {
        "share": modes.share,
        "centre": modes.centre,
        "root": modes.root[:, 0],
    }.items():
        np.testing.assert_allclose(found.ravel(), released[name], rtol=1e-3, atol=1e-3)
