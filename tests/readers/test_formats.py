import shutil

import numpy as np
import pytest
from helpers import everything, first, write_ntuple

import rayfree
from rayfree import InputError
from rayfree.data.detector import Detector
from rayfree.data.store import EventStore
from rayfree.readers.geometry import read_geometry

PI = np.pi
OSCNEXT = {
    "x": 0.746688,
    "y": -87.657860,
    "z": -480.863901,
    "zenith": 2.786503,
    "azimuth": 0.752464,
    "energy": 1.510082,
}
OSCNEXT["inelasticity"] = 1 - 1.432023 / 1.510082
ORCA = {
    "x": 40.487476,
    "y": 64.902160,
    "z": -113.613448,
    "zenith": PI - 2.070858,
    "azimuth": 5.126066 - PI,
    "energy": 11.0449,
}
ICECUBE86 = {"geometry": "graphnet/geometry/icecube86.parquet"}
OSC = "oscNext_genie_level7_v02"
GUN = {"x": 0, "y": 0, "z": 0, "t": 0, "zenith": 0, "energy": 2e-3}
SAMPLES = [
    ("ratpac/example.ntuple.root", {}, (100, 1149, 1149, 1270), 0, GUN),
    (
        "ratpac/example.ntuple.root",
        {"hits": "triggered", "units": {"charge": 1}},
        (100, 731, 1199.6463, 1270),
        0,
        GUN,
    ),
    (
        "ratpac/example.ntuple.root",
        {"hits": "triggered"},
        (100, 731, 1199.6463 * 1149 / 1836.2588, 1270),
        0,
        GUN,
    ),
    (
        "prometheus/22980001_photons.parquet",
        {},
        (10, 200, 200, 2070),
        0,
        {
            "x": 210.6053,
            "zenith": PI - 1.204197,
            "azimuth": PI - 3.080338,
            "energy": 19.8757,
            "inelasticity": 0.23658,
        },
    ),
    (
        "prometheus/example_photons.parquet",
        {"geometry": "prometheus/icecube.geo"},
        (10, 217214, 217214, 5160),
        0,
        {
            "z": -1957.6167,
            "zenith": PI - 2.146436,
            "azimuth": 1.705492,
            "energy": 248199.066,
            "inelasticity": 1,
        },
    ),
    (f"graphnet/sqlite/{OSC}_first_5_frames.db", ICECUBE86, (5, 56, 66.85, 5407), 0, OSCNEXT),
    (f"graphnet/sqlite/{OSC}_first_5_frames.db", {}, (5, 56, 66.85, 36), 0, OSCNEXT),
    (f"graphnet/parquet/{OSC}", ICECUBE86, (5, 56, 66.85, 5407), 0, OSCNEXT),
    (
        f"graphnet/parquet/{OSC}/{OSC}_first_5_frames.parquet",
        ICECUBE86,
        (5, 56, 66.85, 5407),
        0,
        OSCNEXT,
    ),
    (
        "graphnet/sqlite/upgrade_genie_step4_140028_000998_first_5_frames.db",
        {"geometry": "graphnet/geometry/icecube_upgrade.parquet"},
        (5, 625, 606.6651, 15634),
        0,
        {"x": -56.424454, "zenith": 1.856201, "azimuth": 4.518602, "energy": 37.526920},
    ),
    (
        "graphnet/sqlite/prometheus-events.db",
        {"geometry": "graphnet/geometry/orca_150.parquet"},
        (50, 1872, 1872, 3300),
        20,
        ORCA,
    ),
    ("graphnet/sqlite/prometheus-events.db", {}, (50, 1872, 1872, 503), 20, ORCA),
    (
        "graphnet/parquet/prometheus/merged",
        {"geometry": "graphnet/geometry/orca_150.parquet"},
        (50, 1872, 1872, 3300),
        20,
        ORCA,
    ),
]


@pytest.mark.parametrize(
    ("file", "options", "counts", "event", "truth"),
    SAMPLES,
    ids=lambda v: v if isinstance(v, str) else "",
)
def test_real_files(shared, tmp_path, file, options, counts, event, truth):
    options = {
        name: shared / "samples" / value if name == "geometry" else value
        for name, value in options.items()
    }
    found = rayfree.info(rayfree.import_(shared / "samples" / file, tmp_path / "store", **options))
    assert [found[key] for key in ("events", "hits", "charge", "sensors")] == pytest.approx(
        counts, rel=1e-5
    )
    row = EventStore(tmp_path / "store").event(event)
    assert {name: row.truth[name][0] for name in truth} == pytest.approx(truth, rel=1e-4, abs=1e-5)
    assert ("azimuth fault" in str(found["notes"])) == ("example_photons" in file)


@pytest.mark.parametrize(
    ("file", "sensors"),
    [
        ("prometheus/orca.geo", 3300),
        ("prometheus/pone_triangle.geo", 60),
        ("i3cols/geo_array.npy", 5160),
        ("i3cols/geo_array_upgrade.npy", 7 * 113 - 98),
    ],
)
def test_real_geometries(shared, file, sensors):
    assert len(read_geometry(shared / "samples" / file)) == sensors


@pytest.mark.parametrize(
    "file",
    [
        "ratpac/example.ntuple.root",
        "prometheus/22980001_photons.parquet",
        "graphnet/sqlite/prometheus-events.db",
    ],
)
def test_a_cut_off_file_is_named(shared, tmp_path, file):
    content = (shared / "samples" / file).read_bytes()
    (tmp_path / "cut").write_bytes(content[: len(content) // 2])
    with pytest.raises(InputError, match="cut cannot be read; it may be cut off"):
        rayfree.import_(tmp_path / "cut", tmp_path / "store")
    assert not list(tmp_path.glob("store*"))


def test_prometheus_files_of_two_detectors_or_without_a_geometry(shared, tmp_path):
    folder = shared / "samples/prometheus"
    with pytest.raises(InputError, match="from another detector"):
        rayfree.import_(folder / "*.parquet", tmp_path / "store")
    with pytest.raises(InputError, match=r"another detector|is not in"):
        rayfree.import_(
            folder / "22980001_photons.parquet", tmp_path / "store", geometry=folder / "orca.geo"
        )
    with pytest.raises(InputError, match=r"Give arca\.geo with `geometry`"):
        rayfree.import_(
            shutil.copy(folder / "22980001_photons.parquet", tmp_path), tmp_path / "store"
        )


def test_graphnet_takes_a_vertex_time_by_mapping_or_estimate(shared):
    file = shared / f"samples/graphnet/sqlite/{OSC}_first_5_frames.db"
    assert "t" not in rayfree.info(file)["truth"]
    assert 9000 < rayfree.info(file, estimate_time=True)["first_truth"]["t"] < 11_000
    assert rayfree.info(file, map={"t": "interaction_type"})["first_truth"]["t"] == 1


@pytest.mark.parametrize("era", ["2023", "2024", "2025"])
def test_ntuples_of_each_era_with_later_triggers(tmp_path, events, detector, era):
    some = first(events, 9)
    store = EventStore(
        rayfree.import_(
            write_ntuple(tmp_path / "mc.dat", some, detector, era, repeats=2), tmp_path / "store"
        )
    )
    found = everything(store)
    assert sorted(zip(found.owner, found.sensor, found.time, strict=True)) == sorted(
        zip(some.owner, some.sensor, some.time, strict=True)
    )
    for name, values in found.truth.items():
        np.testing.assert_allclose(values, some.truth[name], atol=1e-9)
    assert "2 rows are later triggers" in str(store.notes)


def test_ntuples_without_meta_or_of_two_detectors(tmp_path, events, detector):
    some = first(events, 3)
    with pytest.raises(InputError, match=r"killed\.root has no tree `meta`"):
        rayfree.import_(
            write_ntuple(tmp_path / "killed.root", some, detector, meta=False), tmp_path / "store"
        )
    files = [
        write_ntuple(tmp_path / f"{n}.root", some, Detector.of(detector.position * n))
        for n in (1, 2)
    ]
    with pytest.raises(InputError, match=r"2\.root is from another detector"):
        rayfree.import_(files, tmp_path / "store")
    assert not list(tmp_path.glob("store*"))


PARTICLE = [
    ("pdg_encoding", "i4"),
    ("pos", [(a, "f8") for a in "xyz"]),
    ("dir", [("zenith", "f8"), ("azimuth", "f8")]),
    ("time", "f8"),
    ("energy", "f8"),
]
PULSE = [
    ("key", [("string", "i4"), ("om", "u4"), ("pmt", "u1")]),
    ("pulse", [("time", "f8"), ("charge", "f4")]),
]


@pytest.mark.parametrize("packed", [False, True])
def test_i3cols(tmp_path, packed):
    def particle(pdg, energy):
        return pdg, (1, 2, 3), (0.5, 4.0), 9800, energy

    def index(*ends):
        return np.array(
            list(zip((0, *ends), ends, strict=False)), [("start", "u8"), ("stop", "u8")]
        )

    tree = [
        (0, -1, particle(14, 20)),
        (1, 0, particle(13, 15)),
        (2, 1, particle(12, 0.1)),
        (0, -1, particle(12, 10)),
        (1, 0, particle(12, 6)),
    ]
    keys = {
        "Pulses": {
            "data": np.array([((2, 3, 0), (1e4, 0.75)), ((1, 1, 0), (10_020, 2.5))], PULSE),
            "index": index(2, 2),
        },
        "MCInIcePrimary": {"data": np.array([particle(14, 20), particle(12, 10)], PARTICLE)},
        "I3MCTree": {
            "data": np.array(tree, [("level", "u1"), ("parent_idx", "i2"), ("particle", PARTICLE)]),
            "index": index(3, 5),
        },
    }
    for key, arrays in keys.items():
        (tmp_path / "run" / ("" if packed else key)).mkdir(parents=True, exist_ok=True)
        if packed:
            np.savez(tmp_path / "run" / key, **arrays)
        for name, array in {} if packed else arrays.items():
            np.save(tmp_path / "run" / key / name, array)
    np.save(tmp_path / "geo.npy", np.arange(1.0, 19).reshape(2, 3, 3))
    store = EventStore(
        rayfree.import_(tmp_path / "run", tmp_path / "store", geometry=tmp_path / "geo.npy")
    )
    found = everything(store)
    assert found.n_hits.tolist() == [2, 0] and found.charge.tolist() == [0.75, 2.5]
    assert store.detector.position[found.sensor[0]].tolist() == [16, 17, 18]
    assert [found.truth[name].tolist() for name in ("energy", "inelasticity", "t", "azimuth")] == [
        [20, 4],
        [0.25, 1],
        [9800] * 2,
        [4, 4],
    ]


def test_a_pickled_array_is_never_loaded(tmp_path):
    np.save(tmp_path / "geo.npy", np.array([{}], object), allow_pickle=True)
    with pytest.raises(InputError, match="never opened"):
        read_geometry(tmp_path / "geo.npy")
