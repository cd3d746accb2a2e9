"""WCSim's own file, against the plain tables that come with it."""

import numpy as np
import pandas as pd
import pytest

import rayfree
from rayfree.readers.geometry import read_geometry

pytestmark = pytest.mark.usefixtures("in_process")


def test_a_wcsim_file_gives_its_hits_truth_and_geometry(shared):
    folder = shared / "rings"
    if not folder.is_dir():
        pytest.skip("WCSim's events in ../shared/rings are absent")
    events = rayfree.open_events(folder / "raw.wcsim.root")
    assert events.detector.difference(read_geometry(folder / "sensors.csv")) is None
    assert events.detector.kinds == ["20inch"]

    order = ["event_id", "sensor_id", "time"]
    expected = pd.read_csv(folder / "raw_hits.csv").sort_values(order)
    np.testing.assert_allclose(
        events.hits().sort_values(order)[expected.columns], expected, atol=1e-3
    )
    ours = events._store.part(0)
    truth = pd.read_csv(folder / "raw_truth.csv")
    for name, values in (ours.truth | {"is_muon": ours.columns["is_muon"]}).items():
        np.testing.assert_allclose(values, truth[name], atol=1e-4, err_msg=name)
