import sqlite3
from contextlib import closing

import h5py
import pandas as pd
import pytest
from helpers import ROOT

import rayfree
from rayfree import InputError

RESULTS = ROOT / "tests/data/format-2/results"


def from_hdf5(path):
    with h5py.File(path) as file:
        frame = pd.DataFrame(file["rayfree"][:])
    return frame.assign(status=frame.status.str.decode("utf-8"))


@pytest.mark.parametrize(
    ("suffix", "read"), [("csv", pd.read_csv), ("parquet", pd.read_parquet), ("h5", from_hdf5)]
)
def test_every_row_comes_back(tmp_path, suffix, read):
    path = rayfree.export(RESULTS, tmp_path / f"fits.{suffix}")
    pd.testing.assert_frame_equal(read(path), pd.read_parquet(RESULTS), check_dtype=False)
    with pytest.raises(InputError, match="exists already"):
        rayfree.export(RESULTS, path)


def test_a_graphnet_database_gains_a_table_and_loses_none(tmp_path):
    rows = pd.read_parquet(RESULTS)
    name = 'fit"; DROP TABLE truth; --'
    with closing(sqlite3.connect(tmp_path / "events.db")) as database:
        rows[["event_id", "true_x"]].set_axis(["event_no", "x"], axis=1).to_sql(
            "truth", database, index=False
        )
        for table in ("rayfree", name):
            rayfree.export(RESULTS, tmp_path / "events.db", table=table)
        for table, overwrite, cause in (
            ("rayfree", False, "pass `overwrite=True`"),
            ("Truth", True, "holds no results"),
        ):
            with pytest.raises(InputError, match=cause):
                rayfree.export(RESULTS, tmp_path / "events.db", table=table, overwrite=overwrite)
        joined = pd.read_sql(
            "SELECT truth.x AS was, rayfree.* FROM truth JOIN rayfree USING (event_no)", database
        )
    assert (
        joined.was.tolist() == rows.true_x.tolist()
        and joined.energy.tolist() == rows.energy.tolist()
    )
