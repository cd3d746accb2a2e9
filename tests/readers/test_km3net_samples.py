"""KM3NeT's own files: the binary geometry, and the collaboration's fit that events carry."""

import numpy as np
import pandas as pd
import pytest
from helpers import first, fit

import rayfree
from rayfree import InputError
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.readers.geometry import read_geometry

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def official(shared):
    if not (shared / "official").is_dir():
        pytest.skip("KM3NeT's own events in ../shared/official are absent")
    return shared / "official"


def test_a_datx_holds_what_its_detx_does(official, tmp_path):
    binary, text = (read_geometry(official / f"KM3-230213A.{end}") for end in ("datx", "detx"))
    rows = binary.rows_of(text.ids)
    np.testing.assert_allclose(binary.position[rows], text.position, atol=1e-6)
    np.testing.assert_allclose(binary.direction[rows], text.direction, atol=1e-6)
    assert (~binary.on).sum() == 1081
    (tmp_path / "cut.datx").write_bytes((official / "KM3-230213A.datx").read_bytes()[:100_000])
    with pytest.raises(InputError, match="cut off"):
        read_geometry(tmp_path / "cut.datx")


@pytest.mark.parametrize(
    ("name", "events", "geometry"),
    [
        ("orca", "../samples/km3net/mcv6.0*", "../samples/km3net/D_ORCA006*"),
        ("data", "../samples/km3net/km3net_offline.root", "../samples/km3net/km3net_offline.detx"),
        ("arca", "KM3-230213A.root", "KM3-230213A.datx"),
    ],
)
def test_events_carry_the_files_best_muon(official, name, events, geometry):
    file, sensors = (next(official.glob(pattern)) for pattern in (events, geometry))
    opened = rayfree.open_events(file, geometry=sensors)
    carried = opened._store.part(0).columns
    theirs = pd.read_csv(official / f"{name}.csv")
    for angle in ("zenith", "azimuth"):
        np.testing.assert_allclose(carried[f"rival_{angle}"], theirs[angle], atol=2e-4)


def test_a_report_shows_the_rival_beside_ours(model_path, events, detector, tmp_path):
    rows = fit(learned_likelihood(Model.load(model_path)), first(events, 30))
    rows = rows.assign(rival_zenith=rows.true_zenith, rival_azimuth=rows.true_azimuth)
    page = rayfree.report({"ours": rows}, tmp_path / "page.html").read_text()
    assert "rival of ours: median" in page and "own fit" in page
