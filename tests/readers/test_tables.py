import numpy as np
import pandas as pd
import pytest
from helpers import everything, first, tables_of
from upath import UPath

import rayfree
from rayfree import InputError
from rayfree.data.store import EventStore
from rayfree.readers.geometry import read_geometry
from rayfree.readers.selection import read_selection
from rayfree.readers.table import Table


@pytest.fixture(scope="module")
def some(events):
    return first(events, 12)


@pytest.fixture
def tables(some, detector):
    return dict(zip(("hits", "geometry", "truth"), tables_of(some, detector), strict=True))


def csv(frame, **options):
    return frame.to_csv(index=False, **options)


def imported(folder, tables, save=lambda frame: csv(frame).encode(), **options):
    for name, frame in tables.items():
        (folder / f"{name}.csv").write_bytes(frame if isinstance(frame, bytes) else save(frame))
    files = {name: folder / f"{name}.csv" for name in ("geometry", "truth") if name in tables}
    return EventStore(rayfree.import_(folder / "hits.csv", folder / "store", **files, **options))


def assert_same(store, events, detector):
    found = everything(store)
    np.testing.assert_array_equal(found.offsets, events.offsets)
    ours, theirs = (np.lexsort((e.time, e.owner)) for e in (found, events))
    np.testing.assert_allclose(found.time[ours], events.time[theirs], rtol=1e-12)
    np.testing.assert_allclose(
        store.detector.position[found.sensor[ours]], detector.position[events.sensor[theirs]]
    )
    for name, values in events.truth.items():
        np.testing.assert_allclose(found.truth[name], values, rtol=1e-9)


SAVERS = {
    "clean": lambda f: csv(f).encode(),
    "parquet": lambda f: f.to_parquet(),
    "bom": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16 with tabs": lambda f: csv(f, sep="\t").encode("utf-16"),
    "semicolons and decimal commas": lambda f: csv(f, sep=";", decimal=",").encode(),
    "quoted decimal commas": lambda f: csv(f, decimal=",", quoting=1).encode(),
    "letter case and spaces": lambda f: (
        csv(f.rename(columns=lambda c: f" {c.replace('_', ' ').title()} "))
        .replace(",", " , ")
        .encode()
    ),
    "title": lambda f: ("Run 7, café: one row for each event_id or sensor_id\n\n" + csv(f)).encode(
        "cp1252"
    ),
    "excel": lambda f: (
        "sep=;\r\nTitle;;;\r\n" + csv(f, sep=";").replace("\n", ";\r\n") + ";;;;\r\n"
    ).encode(),
    "empty rows": lambda f: ("\n" + csv(f).replace("\n", "\n\n , ,\n")).encode(),
    "pasted from markdown": lambda f: f"```csv\n{csv(f)}```\n".encode(),
    "old mac": lambda f: csv(f).replace("\n", "\r").encode(),
    "numpy.savetxt": lambda f: (
        "# " + csv(f.astype(float), sep=" ", float_format="%.18e")
    ).encode(),
    "shuffled": lambda f: csv(f.sample(frac=1, random_state=0)[f.columns[::-1]]).encode(),
    "joined by cat": lambda f: (csv(f[:5]) + csv(f[5:])).encode(),
}


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_tables_as_people_save_them(tmp_path, tables, some, detector, save):
    assert_same(imported(tmp_path, tables, save), some, detector)


def test_columns_units_and_compound_ids_are_mapped(tmp_path, tables, some, detector):
    for name in ("hits", "geometry"):
        ids = tables[name].pop("sensor_id")
        tables[name] = tables[name].assign(string=ids // 10, om=ids % 10 * 3)
    tables["hits"] = tables["hits"].assign(t_us=tables["hits"].pop("time") / 1e3)
    tables["geometry"][list("xyz")] *= 1e3
    truth = tables["truth"]
    truth[["x", "y", "z", "energy"]] *= 1e3
    truth["azimuth"], truth["zenith"] = (
        np.degrees(truth.azimuth) - 180,
        180 - np.degrees(truth.zenith),
    )
    tables["truth"] = truth.rename(columns={"x": "vx"}).assign(Weight=0.5, sample="numu")
    units = {"length": "mm", "time": "us", "energy": "MeV", "angle": "deg", "direction": "going_to"}
    store = imported(
        tmp_path, tables, map={"sensor_id": "string,om", "time": "t_us", "x": "vx"}, units=units
    )
    assert_same(store, some, detector)
    assert store.columns == [
        "source_file",
        "source_event_id",
        "weight",
        "sample",
    ] and "length mm" in str(store.notes)


def test_kinds_directions_and_switches(tmp_path, tables):
    tables["geometry"] = tables["geometry"].assign(
        dir_x=0, dir_y=0, dir_z=2, kind=["Big", "small"] * 81, on=["no"] + ["yes"] * 161
    )
    store = imported(tmp_path, tables)
    assert store.detector.kinds == ["Big", "small"] and store.detector.on.sum() == 161
    assert (store.detector.direction == [0, 0, 1]).all() and "sensors that are off" in str(
        store.notes
    )


def test_events_with_no_hits_or_no_truth_are_kept_and_counted(tmp_path, tables):
    tables["hits"], tables["truth"] = (
        tables["hits"].query("event_id != 3"),
        tables["truth"].query("event_id != 5"),
    )
    store = imported(tmp_path, tables)
    found = everything(store)
    assert len(found) == 12 and found.n_hits[3] == 0 and np.isnan(found.truth["x"][5])
    assert "1 events lack all or part of their truth." in store.notes


def test_long_and_text_ids(tmp_path, tables):
    for name in ("hits", "truth"):
        tables[name]["event_id"] += 2**60
    for name in ("hits", "geometry"):
        tables[name]["sensor_id"] = "pmt-" + tables[name]["sensor_id"].astype(str)
    store = imported(tmp_path, tables, SAVERS["empty rows"])
    assert (
        everything(store).event_id.tolist() == [2**60 + n for n in range(12)]
        and store.detector.ids[7] == "pmt-7"
    )


def test_several_files_share_a_truth_table_or_are_renumbered(tmp_path, tables):
    hits = tables["hits"]
    for name, frame in {
        **tables,
        "a": hits.query("event_id < 4"),
        "b": hits.query("4 < event_id"),
    }.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    options = {"geometry": tmp_path / "geometry.csv"}
    found = everything(
        EventStore(
            rayfree.import_(
                tmp_path / "[ab].csv", tmp_path / "one", truth=tmp_path / "truth.csv", **options
            )
        )
    )
    assert sorted(found.event_id) == list(range(12)) and found.event_id[found.n_hits == 0] == [4]
    found = everything(
        EventStore(
            rayfree.import_(
                [tmp_path / "a.csv", tmp_path / "hits.csv"], tmp_path / "two", **options
            )
        )
    )
    assert found.event_id.tolist() == list(range(16))
    assert found.columns["source_event_id"][5] == 1 and found.columns["source_file"][5].endswith(
        "hits.csv"
    )


def test_the_kaggle_layout(tmp_path, tables, some):
    hits = (
        tables["hits"]
        .assign(time=lambda f: f.time.round().astype(int), auxiliary=False)
        .astype({"sensor_id": "int16"})
    )
    hits.set_index("event_id").to_parquet(tmp_path / "batch_1.parquet")
    meta = pd.DataFrame(
        {
            "batch_id": 1,
            "event_id": pd.array(range(20), "Int64"),
            "first_pulse_index": 0,
            "last_pulse_index": 0,
        }
    )
    meta.assign(azimuth=np.float32(1), zenith=np.float32(2)).to_parquet(
        tmp_path / "train_meta.parquet"
    )
    tables["geometry"].to_csv(tmp_path / "sensor_geometry.csv", index=False)
    found = rayfree.info(
        tmp_path / "batch_1.parquet",
        truth=tmp_path / "train_meta.parquet",
        geometry=tmp_path / "sensor_geometry.csv",
    )
    assert (found["events"], found["hits"], found["first_truth"]) == (
        12,
        len(some.time),
        {"azimuth": 1, "zenith": 2},
    )


def test_the_vertex_time_can_be_estimated(tmp_path, tables):
    tables["hits"]["time"] += 1e4
    del tables["truth"]["t"]
    hits = (
        tables["hits"]
        .merge(tables["geometry"])
        .merge(tables["truth"], on="event_id", suffixes=("", "0"))
    )
    distance = np.linalg.norm(
        hits[["x", "y", "z"]].to_numpy() - hits[["x0", "y0", "z0"]].to_numpy(), axis=1
    )
    expected = (hits.time - distance / 0.2308).groupby(hits.event_id).median()
    assert np.allclose(
        everything(imported(tmp_path, tables, estimate_time=True)).truth["t"], expected
    )


def changed(frame, column, value):
    frame = frame.astype({column: object})
    frame.loc[10, column] = value
    return frame


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        (
            "hits",
            lambda f: changed(f, "sensor_id", 1207),
            r"hits.csv, line 12: sensor 1207 is not in .*geometry.csv, which has ids 0 to 161",
        ),
        ("hits", lambda f: changed(f, "charge", -1), "hits.csv, line 12: the charge is -1"),
        ("hits", lambda f: changed(f, "charge", np.nan), "hits.csv, line 12: the charge is nan"),
        ("hits", lambda f: changed(f, "time", "soon"), 'line 12: time is "soon", not a number'),
        ("hits", lambda f: changed(f, "event_id", None), "line 12: event_id is empty"),
        ("hits", lambda f: f[:0], "hits.csv has no hits"),
        ("hits", lambda f: b"", "It is empty"),
        ("hits", lambda f: f.drop(columns="time"), 'no column "time".*map={"time": "COLUMN"}'),
        (
            "hits",
            lambda f: csv(f[:20])[:-9].encode(),
            "line 21: the file ends in the middle of a row",
        ),
        (
            "hits",
            lambda f: (csv(f[:3]) + "0,1,2,3,4\n").encode(),
            "line 5: has more than the 4 columns",
        ),
        ("hits", lambda f: (csv(f[:3]) + "0,1,2,3,4,5,6,7,8\n").encode(), "line 5: does not split"),
        ("hits", lambda f: f.to_parquet()[:-40], "hits.csv cannot be read; it may be cut off"),
        ("hits", lambda f: bytes(range(256)), "not a text file"),
        (
            "truth",
            lambda f: changed(f, "event_id", 2),
            "truth.csv, line 12: event 2 is there a second time",
        ),
        (
            "truth",
            lambda f: changed(f, "event_id", "Total"),
            'line 12: event_id is "Total", among numbers',
        ),
        ("truth", lambda f: changed(f, "zenith", 90), "line 12: zenith is outside"),
        ("truth", lambda f: f.assign(event_id=f.event_id + 99), "has none of the events"),
        (
            "geometry",
            lambda f: changed(f, "sensor_id", 2),
            "geometry.csv, line 12: sensor 2 is there a second time",
        ),
        ("geometry", lambda f: changed(f, "z", np.nan), "line 12: sensor 10 has no position"),
    ],
)
def test_a_bad_table_names_file_place_and_cause(tmp_path, tables, name, spoil, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, tables | {name: spoil(tables[name])})
    assert not list(tmp_path.glob("store*"))


def test_a_mistyped_mapping_is_not_taken_for_an_absent_column(tmp_path, tables):
    with pytest.raises(InputError, match='no table has a column "npe"'):
        imported(tmp_path, tables, map={"charge": "npe"})


@pytest.mark.parametrize(
    "text",
    [
        "3\n5\n8\n",
        "\ufeff3, 5, 8",
        "Good events\n\n3\r\n5 # best\n8\n",
        "run;Event ID\n1;3\n1;5\n1;8\n",
        "event_id\n3\n5\n8\n",
    ],
)
def test_lists_of_ids(tmp_path, text):
    (tmp_path / "ids.txt").write_text(text)
    assert read_selection(tmp_path / "ids.txt").ids.tolist() == [3, 5, 8]


@pytest.mark.parametrize("text", ["E,flux\n1,2\n", "energy,rate\n1,2\n"])
@pytest.mark.parametrize("mapping", [{}, None])
def test_only_a_table_that_can_be_mapped_is_told_to(tmp_path, text, mapping):
    (tmp_path / "flux.csv").write_text(text)
    with pytest.raises(InputError) as refusal:
        table = Table.read(UPath(tmp_path / "flux.csv"), "energy", mapping, "")
        table.where(np.array([True])).numbers("flux")
    assert ("Name yours with" in str(refusal.value)) == (mapping is not None)


@pytest.mark.parametrize("mapping", [{}, None])
def test_a_geometry_is_told_to_be_mapped_only_where_it_can_be(tmp_path, mapping):
    (tmp_path / "sensors.csv").write_text("sensor_id,east,y,z\n1,2,3,4\n")
    with pytest.raises(InputError, match='no column "x"') as refusal:
        read_geometry(tmp_path / "sensors.csv", mapping)
    assert ("Name yours with" in str(refusal.value)) == (mapping is not None)
