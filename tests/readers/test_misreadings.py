"""Plain tables that could be read wrongly without a word."""

import bz2
import gzip
import lzma

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import everything

import rayfree
from rayfree import InputError
from rayfree.data.store import EventStore
from rayfree.readers import containers, joining

SENSORS = pd.DataFrame({"sensor_id": [0, 1, 2], "x": [0.0, 5, 9], "y": 0.0, "z": 1.0})
HITS = pd.DataFrame(
    {"event_id": [0, 0, 1, 2], "sensor_id": [0, 1, 1, 2], "time": [1200.5, 1300, 1400, 21500]}
)
TRUTH = pd.DataFrame(
    {"event_id": range(3), "x": [1.0, 2, 3], "y": 4.0, "z": 5.0, "energy": [10.0, 20, 30]}
)


@pytest.fixture
def read(tmp_path):
    """Imports frames, text, or the paths of files that are there."""

    def saved(name, table):
        if isinstance(table, pd.DataFrame):
            table.to_parquet(tmp_path / name)
        elif isinstance(table, str):
            (tmp_path / name).write_text(table)
        return tmp_path / name if isinstance(table, pd.DataFrame | str) else table

    def imported(table=HITS, truth=TRUTH, sensors=SENSORS, **options):
        files = {"truth": saved("truth", truth), "geometry": saved("sensors", sensors)}
        return everything(
            EventStore(
                rayfree.import_(
                    saved("hits", table), tmp_path / "s", overwrite=True, **files, **options
                )
            )
        )

    return imported


def hdf5(frame, path, columns):
    with h5py.File(path, "w") as file:
        file.update(
            {f"mc/{name}": frame[name] for name in frame}
            if columns
            else {"mc": frame.to_records(index=False)}
        )


CONTAINERS = {
    "feather": lambda frame, path: frame.to_feather(path),
    "npz": lambda frame, path: np.savez(path.open("wb"), **frame),
    "npy": lambda frame, path: np.save(path.open("wb"), frame.to_records(index=False)),
    "hdf5 table": lambda frame, path: hdf5(frame, path, False),
    "hdf5 columns": lambda frame, path: hdf5(frame, path, True),
    "zip": lambda frame, path: frame.to_csv(path, index=False, compression="zip"),
    "parquet index": lambda frame, path: frame.set_index(frame.columns[0]).to_parquet(path),
    **{
        m.__name__: lambda frame, path, m=m: path.write_bytes(m.compress(frame.to_csv().encode()))
        for m in (gzip, bz2, lzma)
    },
}


@pytest.mark.parametrize("save", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same(read, tmp_path, save):
    for name, frame in zip("abc", (HITS, TRUTH, SENSORS), strict=True):
        save(frame, tmp_path / name)
    found = read(*(tmp_path / name for name in "abc"))
    assert found.time.tolist() == HITS.time.tolist() and found.truth["x"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("magic", "advice"), [(b"[i3]", "GraphNeT, i3cols or hdfwriter"), (b"\x80\x04", "a pickle")]
)
def test_a_format_that_is_not_read_names_the_way_out(tmp_path, magic, advice):
    (tmp_path / "file.gz").write_bytes(gzip.compress(magic + bytes(40)))
    with pytest.raises(InputError, match=advice):
        rayfree.info(tmp_path / "file.gz")


def test_ids_that_start_again_in_each_run(read):
    hits, truth = (pd.concat([frame.assign(run=1), frame.assign(run=2)]) for frame in (HITS, TRUTH))
    found = read(hits, truth.assign(x=range(6)))
    assert found.n_hits.tolist() == [2, 1, 1] * 2 and found.truth["x"].tolist() == list(range(6))
    assert found.columns["run"].tolist() == [1, 1, 1, 2, 2, 2] and len(set(found.event_id)) == 6
    named = (frame.rename(columns={"run": "spill"}) for frame in (hits, truth))
    assert read(*named, map={"event_id": "spill,event_id"}).n_hits.tolist() == [2, 1, 1] * 2
    with pytest.raises(InputError, match="several values of run, which the truth lacks"):
        read(hits)


def test_ids_that_start_again_in_each_file(read, tmp_path):
    (tmp_path / "mc [2024]").mkdir()
    for number in (1, 2):
        HITS.to_csv(tmp_path / f"mc [2024]/hits{number}.csv", index=False)
        TRUTH.assign(y=number).to_csv(tmp_path / f"mc [2024]/truth{number}.csv", index=False)
    files = tmp_path / "mc [2024]/hits*.csv"
    assert read(files, tmp_path / "mc [2024]/truth*.csv").truth["y"].tolist() == [1, 1, 1, 2, 2, 2]
    with pytest.raises(InputError, match="ambiguous"):
        read(files)


def test_integers_past_a_floats_digits(read):
    large = 2**53 + 1
    hits, truth = (frame.assign(event_id=frame.event_id + large) for frame in (HITS, TRUTH))
    found = read(hits, truth.assign(stamp=large).to_csv(index=False))
    assert (
        found.event_id.tolist() == [large, large + 1, large + 2]
        and found.columns["stamp"][0] == large
    )
    with pytest.raises(InputError, match="may have been rounded"):
        read(hits.astype({"event_id": float}), truth)
    with pytest.raises(InputError, match="precision of a float32"):
        read(HITS.assign(time=np.float32(1e9)))


@pytest.mark.parametrize(
    ("times", "separator"),
    [
        (['"1,200.5"', '"1,300"', '"1,400"', '"21,500"'], ","),
        (["1.200,5", "1.300", "1.400", "21.500"], ";"),
        (["1'200.5", "1'300", "1'400", "21'500"], ";"),
        (["1\u202f200,5", "1\xa0300", "1 400", "21 500"], "\t"),
    ],
)
def test_thousands_separators(read, times, separator):
    rows = [HITS.columns, *HITS.assign(time=times).astype(str).to_numpy()]
    assert (
        read("".join(separator.join(row) + "\n" for row in rows)).time.tolist()
        == HITS.time.tolist()
    )


def test_columns_that_differ_only_in_case(read):
    found = read(truth=TRUTH.assign(X=-7.0, E=1.0, e=2.0))
    assert found.truth["x"].tolist() == [1, 2, 3] and [
        found.columns[name][0] for name in "XEe"
    ] == [-7, 1, 2]


@pytest.mark.parametrize("placeholder", [-9999, -999, -1, 1e30])
def test_a_placeholder_is_missing_truth_in_any_unit(read, placeholder):
    truth = TRUTH.copy()
    truth.loc[1, ["x", "y", "z", "energy"]] = placeholder
    found = read(truth=truth, units={"length": "cm", "energy": "MeV"})
    np.testing.assert_allclose(
        [found.truth["x"], found.truth["energy"]], [[0.01, np.nan, 0.03]] * 2
    )


@pytest.mark.parametrize(
    ("columns", "units"),
    [
        ({"zenith_deg": 60, "azimuth_deg": 90}, {}),
        ({"cos_zenith": 0.5, "azimuth": np.pi / 2}, {}),
        ({"zenith": np.pi / 3, "azimuth": 90}, {"azimuth": "deg"}),
        ({"dir_x": 0, "dir_y": -(3**0.5), "dir_z": -1}, {}),
    ],
)
def test_angles_in_every_form(read, columns, units):
    truth = read(truth=TRUTH.assign(**columns), units=units).truth
    assert (truth["zenith"][0], truth["azimuth"][0]) == pytest.approx((np.pi / 3, np.pi / 2))


def test_first_hits_and_a_selection(read, tmp_path):
    (tmp_path / "ids").write_text("event_no\n0\n2\n")
    found = read(
        HITS.assign(sensor_id=1, charge=2.0)[::-1], first_hits=True, select=tmp_path / "ids"
    )
    assert (found.event_id.tolist(), found.time.tolist(), found.charge.tolist()) == (
        [0, 2],
        [1200.5, 21500],
        [4, 2],
    )
    assert EventStore(tmp_path / "s").first_hits


def test_shuffled_rows_in_many_chunks_are_joined(read, monkeypatch):
    for module in (containers, joining):
        monkeypatch.setattr(module, "CHUNK_ROWS", 64)
    owner = np.random.default_rng(0).integers(200, size=1500)
    hits = pd.DataFrame({"event_id": owner, "sensor_id": 0, "time": owner + 0.5})
    found = read(hits, pd.DataFrame({"event_id": range(200), "x": np.arange(200.0)})[::-1])
    assert (found.n_hits == np.bincount(owner)).all() and (
        found.time == found.truth["x"][found.owner] + 0.5
    ).all()


def test_several_tables_of_hits_are_each_read_once(read, tmp_path):
    with h5py.File(tmp_path / "both.h5", "w") as file:
        file.update(
            {"inner": HITS[:3].to_records(index=False), "outer": HITS[3:].to_records(index=False)}
        )
    assert read(tmp_path / "both.h5", hits="inner, outer").time.tolist() == HITS.time.tolist()
