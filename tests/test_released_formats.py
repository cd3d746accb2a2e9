"""tests/data holds files as each released format wrote them. They never change, and must always open."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, everything

import rayfree
from rayfree.events.store import EventStore
from rayfree.outputs import FORMAT_VERSIONS

RELEASES = sorted((ROOT / "tests/data").glob("format-*"))


def test_todays_formats_are_among_them():
    for kind, name in {"event store": "events", "model": "model", "results": "results"}.items():
        versions = [json.loads((folder / name / "_rayfree.json").read_text())["format_version"] for folder in RELEASES]
        assert FORMAT_VERSIONS[kind] in versions


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_they_open_whole_and_mean_the_same(folder, tmp_path):
    rows, events = pd.read_parquet(folder / "results"), everything(EventStore(folder / "events"))
    np.testing.assert_array_equal(events.n_hits, rows.n_hits)
    np.testing.assert_array_equal(events.truth["energy"], rows.true_energy)
    for row in rows.to_dict("records"):
        nll = rayfree.likelihood_of(folder / "events", row["event_id"], folder / "model")
        assert nll(row) == pytest.approx(row["nll"], abs=1e-2)
    assert "Loss curves" in rayfree.report(folder / "results", tmp_path / "report.html").read_text()
