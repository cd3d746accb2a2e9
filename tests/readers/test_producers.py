"""Small files in each producer's format, with the fields that could be misread without a word."""

import gzip
import json
import sqlite3
from contextlib import closing

import awkward as ak
import h5py
import lmdb
import msgpack
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from helpers import everything

import rayfree
from rayfree import InputError
from rayfree.data.store import EventStore
from rayfree.readers.truth import own_family

PLACES = np.array([[0.0, 0, 0], [0, 0, 10], [20, 5, 0], [20, 5, 10]])
SENSORS = [[0, 1], [1, 2], [2, 3]]  # of each event's hits
TIMES = [[11.5, 14.5], [22.5, 27.5], [31.5, 38.5]]
Y = np.array([0.25, 0.1, 0.4])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imported(file, **options):
    """The events, and the notes."""
    store = EventStore(rayfree.import_(file, "store", overwrite=True, **options))
    return everything(store), " ".join(store.notes)


def root_file(**trees):
    with uproot.recreate("run.root") as file:
        for name, branches in trees.items():
            arrays = {key: ak.to_packed(ak.Array(values)) for key, values in branches.items()}
            tree = file.mktree(name, {key: values.type.content for key, values in arrays.items()})
            if len(next(iter(arrays.values()))):
                tree.extend(arrays)
    return "run.root"


def geometry(places=PLACES):
    return pd.DataFrame(places, columns=list("xyz")).assign(sensor_id=range(4))


# GraphNeT


def pulses(time="dom_time", place="dom_"):
    sensor = np.ravel(SENSORS)
    columns = {place + axis: PLACES[sensor, n] for n, axis in enumerate("xyz")}
    return pd.DataFrame({"event_no": [0, 0, 1, 1, 2, 2], time: np.ravel(TIMES), **columns})


def icecube_truth(**changes):
    """Two charged currents about a neutral one."""
    truth = {"event_no": range(3), "position_x": [-1.0, 4, 6], "position_y": 3.0, "position_z": 8.0}
    truth |= {"azimuth": 1.0, "zenith": 2.0, "energy": 100.0, "pid": 14}
    truth |= {"interaction_type": [1, 2, 1], "energy_track": [75.0, 0, 60]}
    return pd.DataFrame(truth | {"energy_cascade": [25.0, 100, 40]} | changes)


def database(**frames):
    with closing(sqlite3.connect("events.db")) as connection:
        for name, frame in frames.items():
            frame.to_sql(name, connection, index=False, if_exists="replace")
    return "events.db"


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"elasticity": Y}, {}),
        ({"elasticity": 1 - Y}, {}),
        ({"elasticity": 1 - Y, "is_starting": 0}, {}),
        ({"elasticity": [0.25, 0.9, 0.4], "is_starting": [None, 1, None]}, {}),
        ({"elasticity": [-1, 0.9, -1], "sim_type": "LeptonInjector"}, {}),
        ({"elasticity": [-1, 0.9, -1]}, {"elasticity": "one_minus_y"}),
    ],
)
def test_elasticity_of_each_era(columns, options):
    events, _ = imported(database(pulses=pulses(), truth=icecube_truth(**columns)), options=options)
    np.testing.assert_allclose(events.truth["energy"], [100, 10, 100])
    assert events.truth["x"][0] == -1  # one coordinate alone is no padding


def test_a_truth_table_of_another_name_is_read_or_named():
    file = database(pulses=pulses(), labels=icecube_truth())
    assert imported(file)[0].truth["x"][1] == 4
    file = database(other=icecube_truth(position_x=9.0))
    events, notes = imported(file)
    assert not events.truth and "labels, other" in notes
    assert imported(file, options={"truth": "other"})[0].truth["x"][1] == 9


def test_efficiencies_and_flags_that_are_not_used_are_named():
    flagged = pulses().assign(
        pmt_area=[1, 1, 1, 1.35, 1.35, 1.35], is_saturated_dom=[1, 0, 0, -1, 0, 1]
    )
    _, notes = imported(database(pulses=flagged))
    assert "differ in pmt_area" in notes and "2 pulses are flagged as is_saturated_dom" in notes


def test_graphnets_own_prometheus_keeps_its_clock_and_its_dark_events():
    names = ["x", "y", "z", "azimuth", "zenith", "energy"]
    truth = pd.DataFrame(1.5, range(4), names).assign(type=14).add_prefix("initial_state_")
    truth = truth.assign(event_no=range(4), interaction=1)
    events, notes = imported(database(photons=pulses("t", "sensor_pos_"), mc_truth=truth))
    assert events.truth["t"].tolist() == [0] * 4 and "4 events have no Bjorken y" in notes


def test_km3nets_padding_in_graphnet():
    truth = {f"true_{kind}_{axis}": [1.0, 2, 3] for kind in ("pos", "dir") for axis in "xyz"}
    truth = pd.DataFrame(truth | {"true_pdgid": 12, "true_E": 5.0, "is_cc_flag": 1})
    truth.loc[1] = 99_999_999
    events, _ = imported(database(hits=pulses("t", "pos_"), truth=truth.assign(event_no=range(3))))
    assert all(np.isnan(values).tolist() == [0, 1, 0] for values in events.truth.values())


@pytest.mark.parametrize("name", ["genie_140000_{}", "{}_0"])
def test_parquet_files_merged_or_not(tmp_path, name):
    for table, frame in {"SRT_pulses": pulses(), "truth": icecube_truth()}.items():
        (tmp_path / "made" / table).mkdir(parents=True)
        frame.set_index("event_no").to_parquet(f"made/{table}/{name.format(table)}.parquet")
    events, _ = imported("made")
    assert events.time.tolist() == np.ravel(TIMES).tolist() and events.truth["x"][2] == 6


def test_rows_that_are_still_in_sqlites_log_are_read():
    with closing(sqlite3.connect("events.db")) as writer:
        writer.execute("PRAGMA journal_mode=WAL")
        pulses().to_sql("pulses", writer, index=False)
        assert len(imported("events.db")[0].time) == 6


def test_energies_of_minus_one_follow_from_the_neutrinos():
    truth = icecube_truth(energy_track=[-1.0, -1, 60], energy_cascade=[-1.0, -1, 40], elasticity=Y)
    events, _ = imported(database(truth=truth, pulses=pulses()))
    np.testing.assert_allclose(events.truth["energy"], [100, 10, 100])
    np.testing.assert_allclose(events.truth["inelasticity"], [0.25, 1, 0.4])


def test_cosmic_rays_have_no_vertex_and_an_interaction_has_its_time():
    truth = icecube_truth(pid=[2212, 1000260560, 14], interaction_time=[1.0, 2, 9.5])
    events, _ = imported(database(truth=truth, pulses=pulses()))
    np.testing.assert_array_equal(events.truth["x"], [np.nan, np.nan, 6])
    assert events.truth["t"][2] == 9.5


def test_a_time_that_is_all_padding_is_estimated():
    file = database(truth=icecube_truth(interaction_time=-1.0), pulses=pulses())
    assert np.isfinite(imported(file, estimate_time=True)[0].truth["t"]).all()


def test_more_efficient_sensors_are_a_kind_of_their_own():
    rde = np.array([1, 1.35, 1.01, np.nan])[np.ravel(SENSORS)]
    imported(database(truth=icecube_truth(), pulses=pulses().assign(rde=rde, dom_type=20)))
    detector = EventStore("store").detector
    assert detector.kind.tolist() == ["20", "20@1.35", "20", "20"]
    assert detector.spelt_as(["20"]).kinds == ["20"]


def test_only_a_muon_neutrinos_charged_current_makes_a_muon():
    truth = icecube_truth(pid=[16, 14, 14], energy_track=[75.0, 0, -1])
    events, _ = imported(database(truth=truth, pulses=pulses()), options={"particle": "muon"})
    np.testing.assert_array_equal(events.truth["x"], [np.nan, np.nan, 6])
    assert np.isnan(events.truth["energy"]).all() and events.truth["zenith"][2] == 2


@pytest.mark.parametrize("turn", [0, np.pi])
def test_nubenchs_muon_goes_the_way_of_its_neutrino(turn):
    initial = {"x": 1.0, "y": 2.0, "z": 3.0, "energy": 50.0, "type": 14, "zenith": 1, "azimuth": 1}
    truth = pd.DataFrame({"event_no": range(3), "interaction": [1, 2, 1], "bjorken_x": 0.1})
    truth = truth.assign(**{f"initial_state_{name}": value for name, value in initial.items()})
    truth = truth.assign(muon_zenith=[1.1, -1, 0.9], muon_azimuth=[1.1 + turn, -1, 0.9 + turn])
    file = database(mc_truth=truth, photons=pulses("t", "sensor_pos_"))
    events, _ = imported(file, options={"particle": "muon"})
    np.testing.assert_allclose(events.truth["azimuth"], np.array([1.1, np.nan, 0.9]) + np.pi)


def lmdb_folder(method, encode):
    with lmdb.open("events.lmdb") as folder, folder.begin(write=True) as records:
        records.put(b"__meta_serialization__", method.encode())
        for number in range(3):
            tables = {"truth": icecube_truth(), "pulses": pulses()}
            own = {name: t[t.event_no == number].to_dict("list") for name, t in tables.items()}
            records.put(str(number).encode(), encode(own))
    return "events.lmdb"


@pytest.mark.parametrize(
    ("method", "encode"),
    [("json", lambda own: json.dumps(own).encode()), ("msgpack", msgpack.packb)],
)
def test_lmdb_gives_what_sqlite_does(method, encode, monkeypatch):
    monkeypatch.setattr("rayfree.readers.graphnet_lmdb.EVENTS_PER_FRAME", 2)
    expected, _ = imported(database(truth=icecube_truth(), pulses=pulses()))
    events, _ = imported(lmdb_folder(method, encode))
    np.testing.assert_array_equal(events.time, expected.time)
    np.testing.assert_equal(events.truth, expected.truth)


def test_lmdbs_pickles_are_never_opened():
    with pytest.raises(InputError, match="pickle, which could run code"):
        imported(lmdb_folder("pickle", lambda _: b"not opened"))


# RAT-PAC


def ntuple(meta=(), **branches):
    pmts = {"pmtId": [[0, 1, 2, 3]], **{f"pmt{axis}": [[1.0] * 4] for axis in "UVW"}}
    pmts |= {f"pmt{axis}": [1000 * PLACES[:, n]] for n, axis in enumerate("XYZ")}
    truth = {name: [1.0] * 3 for name in ("mcx", "mcy", "mcz", "mcu", "mcv", "mcw", "mcke")}
    return root_file(meta=pmts | dict(meta), output=truth | {"triggerTime": [0.0] * 3} | branches)


TRUE_HITS = {"mcPEPMTID": SENSORS, "mcPEFrontEndTime": TIMES}
TRIGGERED = {"hitPMTID": SENSORS, "hitPMTTime": TIMES, "hitPMTCharge": [[2.0, 2.0]] * 3}
DIGITISED = {"digitPMTID": SENSORS, "digitTime": TIMES, "digitCharge": [[2.0, 2.0]] * 3}


def test_only_ratpacs_own_padding_is_padding():
    places = {"mcx": [-9999.0, -9999, 5], "mcy": [-9999.0, 0, 5], "mcz": [-9999.0, 0, -999]}
    truth = imported(ntuple(**TRUE_HITS, **places))[0].truth
    np.testing.assert_allclose(truth["x"], [np.nan, -9.999, 0.005])
    assert truth["z"][2] == -0.999


def test_a_map_acts_on_ratpacs_truth_and_is_refused_for_its_hits():
    file = ntuple({"runId": [7001]}, edep=[4e3, 5e3, 6e3], **TRUE_HITS)
    events, _ = imported(file, map={"truth.energy": "edep"}, carry="runId")
    assert events.truth["energy"].tolist() == [4, 5, 6]
    assert events.columns["runId"].tolist() == [7001] * 3
    for name in ("event_id", "time", "hits.charge"):
        with pytest.raises(InputError, match=f"{name} cannot act"):
            imported(file, map={name: "edep"})


def test_several_primaries_are_named():
    assert "1 events have several" in imported(ntuple(**TRUE_HITS, mcparticlecount=[1, 2, 1]))[1]


@pytest.mark.parametrize("hits", ["true", "triggered"])
def test_a_later_trigger_adds_no_charge_to_first_hits(hits):
    rows = {"subev": [0, 1, 0], "triggerTime": [0.0, 2e5, 0]}
    true = {"mcPEPMTID": [[0, 1, 1, 2]] * 2 + [[2, 3]]}
    true["mcPEFrontEndTime"] = [[11.0, 14, 2e5, 2e5]] * 2 + [[31.0, 38]]
    units = {"charge": 2} if hits == "triggered" else {}
    events, _ = imported(
        ntuple(**rows, **true, **TRIGGERED), hits=hits, first_hits=True, units=units
    )
    assert events.charge.tolist() == [1] * 4 and events.time.max() < 100


@pytest.mark.parametrize("still_held", [0.0, 60.0])
def test_digitised_hits_are_calibrated_and_cleaned(still_held):
    meta = {"pmtCableOffset": [[60.0] * 4], "pmtChargeScale": [[1.0, 1, 2, 1]]}
    hits = DIGITISED | {"digitTime": (np.array(TIMES) + still_held).tolist()}
    file = ntuple(meta, **TRIGGERED, **hits, digitHitCleaningMask=[[0, 4], [0, 0], [0, 0]])
    events, _ = imported(file, hits="digitised", units={"charge": 2})
    assert events.time.tolist() == [11.5, 22.5, 27.5, 31.5, 38.5]
    assert events.charge.tolist() == [1, 1, 0.5, 0.5, 1]
    options = {"flagged_hits": "keep", "cable_offsets": "keep"}
    events, _ = imported(file, hits="digitised", units={"charge": 2}, options=options)
    assert events.time.tolist() == (np.ravel(TIMES) + still_held).tolist()


# KM3NeT


def km3net_events(places=PLACES, count=3):
    sensor = np.array(SENSORS)
    tree = {"hits.dom_id": sensor + 1, "hits.channel_id": 0 * sensor, "hits.t": np.array(TIMES)}
    tree |= {"hits.tot": 26 + 0 * sensor, "hits.trig": sensor % 2}
    for n, axis in enumerate("xyz"):
        tree |= {f"hits.pos.{axis}": places[sensor, n] + 1, f"hits.dir.{axis}": 1.0 + 0 * sensor}
    tree = {name: ak.Array(values.tolist()) for name, values in tree.items()}
    neutrino = {"type": 14, "E": 50.0, "t": 0.0, "dir.x": 0.0, "dir.y": 0.0, "dir.z": 1.0}
    neutrino |= {"pos.x": 1.0, "pos.y": 2.0, "pos.z": 3.0}
    tree |= {f"mc_trks.{name}": ak.Array([[value]] * 3) for name, value in neutrino.items()}
    tree["w2list"] = ak.Array(
        [[0.0] * 8 + [y, 0, code] for y, code in zip(Y, (2, 3, 2), strict=True)]
    )
    tree |= {name: ak.Array([1, 2, 3]) for name in ("id", "run_id", "frame_index")}
    tree["mc_t"] = ak.Array([5.0, 1e8 + 5, 2e8 + 5])
    return {name: values[:count] for name, values in tree.items()}


@pytest.fixture
def detx(tmp_path):
    modules = (
        f"{n} {n} 1 1\n{n} {x} {y} {z} 0 0 -1 0\n" for n, (x, y, z) in enumerate(PLACES + 1, 1)
    )
    (tmp_path / "detector.detx").write_text("1 4\n" + "".join(modules))
    return "detector.detx"


def test_km3net(detx):
    events, _ = imported(root_file(E=km3net_events()), geometry=detx, hits="triggered")
    assert events.time.tolist() == [14.5, 22.5, 38.5] and events.truth["t"].tolist() == [5] * 3
    np.testing.assert_allclose(events.truth["energy"], [50, 5, 50])
    np.testing.assert_allclose(events.truth["zenith"], np.pi)


def test_km3nets_muon_is_the_copy_that_shines(detx):
    tracks = {"type": [14, 13, 13], "status": [100, -1001, 1], "E": [50.0, 40, 22], "t": [0.0] * 3}
    tracks |= {f"{vector}.{axis}": [0.0] * 3 for vector in ("pos", "dir") for axis in "xy"}
    tracks |= {"pos.z": [0.0, 0, 90], "dir.z": [1.0] * 3}
    tree = km3net_events() | {f"mc_trks.{name}": ak.Array([v] * 3) for name, v in tracks.items()}
    truth = imported(root_file(E=tree), geometry=detx, options={"particle": "muon"})[0].truth
    assert (truth["energy"][0], truth["z"][0]) == (22, 90)
    assert truth["t"][0] == pytest.approx(5 + 90 / 0.29979, abs=0.1)


def test_a_km3net_online_file_is_named(detx):
    file = root_file(E=km3net_events(count=0), KM3NET_EVENT={"frame_index": [1, 2]})
    with pytest.raises(InputError, match="online file"):
        imported(file, geometry=detx)


# Prometheus, and the method's authors


def prometheus(tmp_path):
    lines = "".join(f"{x}\t{y}\t{z}\t1\t{n}\n" for n, (x, y, z) in enumerate(PLACES))
    (tmp_path / "small.geo").write_text(f"### Metadata ###\n### Modules ###\n{lines}")
    truth = {
        "x": 1.0,
        "y": 2.0,
        "z": -999.0,
        "azimuth": 0.5,
        "zenith": 1.0,
        "energy": 20.0,
        "type": 14,
    }
    truth = {f"initial_state_{name}": value for name, value in truth.items()}
    products = {"type": [13, 2212], "energy": [15.0, 5.0], "parent": [0, 0], "azimuth": [0.5, 0.6]}
    truth |= {f"final_state_{name}": values for name, values in products.items()}
    photons = [
        {"string_id": [1, 1], "sensor_id": sensors, "t": times}
        | {f"sensor_pos_{axis}": PLACES[sensors, n].tolist() for n, axis in enumerate("xyz")}
        for sensors, times in zip(SENSORS, TIMES, strict=True)
    ]
    pq.write_table(pa.table({"mc_truth": [truth] * 3, "photons": photons}), "photons.parquet")
    return "photons.parquet"


def test_prometheus(tmp_path):
    events, _ = imported(prometheus(tmp_path), geometry="small.geo")
    first = {name: values[0] for name, values in events.truth.items()}
    angles = {"azimuth": 0.5 + np.pi, "zenith": np.pi - 1}
    expected = {"x": 1, "y": 2, "z": -999, "t": 0, "energy": 20, "inelasticity": 0.25, **angles}
    assert first == pytest.approx(expected) and events.sensor.tolist() == np.ravel(SENSORS).tolist()


def freedom():
    photons = [
        {"sensor_id": s, "t": t, "q": [2.0, 4.0]} for s, t in zip(SENSORS, TIMES, strict=True)
    ]
    table = pa.table({"mc_truth": [{"x": 1.0, "az": 2.0, "zen": 1.0}] * 3, "photons": photons})
    metadata = {"detector": json.dumps(PLACES.tolist())}
    pq.write_table(table.replace_schema_metadata(metadata), "toy.parquet")
    return "toy.parquet"


def test_freedom():
    events, _ = imported(freedom(), units={"charge": 2})
    assert events.charge.tolist() == [1, 2] * 3 and events.truth["azimuth"].tolist() == [2] * 3


# Faults that any format may have


def plain_hits(**columns):
    hits = pulses("time", "sensor_").rename(columns={"event_no": "event_id"})
    hits.assign(sensor_id=np.ravel(SENSORS), **columns).to_csv("hits.csv", index=False)
    return "hits.csv"


@pytest.mark.parametrize("make", [plain_hits, freedom, lambda: ntuple(**TRUE_HITS)])
def test_a_geometry_of_another_detector_is_refused_with_the_distance(make):
    assert len(imported(make(), geometry=geometry())[0]) == 3
    with pytest.raises(InputError, match=" 30 m away"):
        imported(make(), geometry=geometry(PLACES + np.array([0, 0, 30])))


def test_km3nets_strings_may_sway_but_not_be_elsewhere(detx):
    assert len(imported(root_file(E=km3net_events(PLACES + 1)), geometry=detx)[0]) == 3
    with pytest.raises(InputError, match=" 30 m away"):
        imported(root_file(E=km3net_events(PLACES + np.array([0, 0, 30]))), geometry=detx)


def test_an_option_that_means_nothing_in_a_format_is_refused(tmp_path):
    for file, options, cause in (
        (plain_hits(), {"geometry": geometry(), "carry": "weight"}, 'no per-event column "weight"'),
        (plain_hits(), {"geometry": geometry(), "carry": "time"}, "differs among one event's hits"),
        (freedom(), {"hits": "photons"}, "means nothing"),
        (prometheus(tmp_path), {"geometry": "small.geo", "units": {"charge": 2}}, "means nothing"),
        (ntuple(**TRUE_HITS), {"units": {"charge": 2}}, "nothing to apply to"),
    ):
        with pytest.raises(InputError, match=cause):
            imported(file, **options)


def test_hits_are_picked_by_a_column_of_a_plain_table():
    file = plain_hits(triggered=["yes", "no"] * 3)
    events, _ = imported(file, geometry=geometry(), hits="triggered")
    assert events.time.tolist() == [11.5, 22.5, 31.5]
    with pytest.raises(InputError, match="no column cleaned"):
        imported(file, geometry=geometry(), hits="cleaned")


def test_a_column_of_the_hits_is_carried():
    file = plain_hits(event_time=[7, 7, 8, 8, 9, 9])
    events, _ = imported(file, geometry=geometry(), carry="event_time")
    assert events.columns["event_time"].tolist() == [7, 8, 9]


def test_one_coordinate_of_nines_is_a_place_unless_it_is_far_away():
    truth = pd.DataFrame({"event_id": range(3), "x": 0.0, "y": 5.0, "z": [-999, -9999, -9_999_999]})
    file = plain_hits(sensor_x=0, sensor_y=0, sensor_z=0)
    events, _ = imported(
        file, geometry=geometry(1000 * PLACES), truth=truth, units={"length": "mm"}
    )
    np.testing.assert_allclose(events.truth["z"], [-0.999, -9.999, np.nan])


def test_what_is_not_read_is_named():
    truth = pd.DataFrame({"event_id": range(3), "x": 1.0, "theta": 1.0, "phi": 2.0})
    _, notes = imported(plain_hits(), geometry=geometry().assign(efficiency=0.5), truth=truth)
    assert "not read as one: theta, phi" in notes and "were not read: efficiency" in notes


def test_kinds_keep_their_spelling():
    imported(plain_hits(), geometry=geometry().assign(kind=["HQE", "hqe", "D-Egg", "D-Egg"]))
    assert rayfree.info("store")["kinds"] == ["D-Egg", "HQE"]


def test_a_compression_that_is_lacking_is_named():
    rows = pd.read_csv(plain_hits()).to_records(index=False)
    with h5py.File("hits.h5", "w") as file:
        filtered = {"compression": 32001, "allow_unknown_filter": True}
        table = file.create_dataset("hits", rows.shape, rows.dtype, chunks=rows.shape, **filtered)
        table.id.write_direct_chunk((0,), b"packed")
    with pytest.raises(InputError, match="compressed with Blosc"):
        imported("hits.h5", geometry=geometry())


def test_coincident_primaries_add_nothing_to_a_neutrinos_tree():
    owner = np.array([0, 0, 0, 0, 1, 1])
    is_own, several = own_family(
        owner, np.array([0, 1, 0, 1, 0, 1]), np.array([2212, 13, 14, 13, 13, 11])
    )
    assert is_own.tolist() == [0, 0, 1, 1, 1, 1] and several == 1


@pytest.mark.parametrize("change", [{"units": {"direction": "came_from"}}, {"first_hits": True}])
def test_another_request_does_not_keep_the_old_store(change):
    truth = pd.DataFrame({"event_id": range(3), "dir_x": 1.0, "dir_y": 0.0, "dir_z": 0.0})
    files = {"files": plain_hits(), "geometry": geometry(), "truth": truth, "out": "store"}
    rayfree.import_(**files)
    rayfree.import_(**files)
    with pytest.raises(InputError, match="overwrite=True"):
        rayfree.import_(**files, **change)


# WatChMaL


def watchmal(suffixes=("",), **more):
    hits = {
        "event_hits_index": [0, 2, 4],
        "hit_pmt": np.ravel(SENSORS),
        "hit_time": np.ravel(TIMES),
    }
    with h5py.File("digits.h5", "w") as file:
        file.update({name + suffix: hits[name] for name in hits for suffix in suffixes} | more)
    np.savez("tubes.npz", tube_no=[1, 2, 3, 4], position=100 * PLACES)
    return "digits.h5"


@pytest.mark.parametrize(
    ("layout", "chosen", "count"),
    [({"hit_pmt_type": [0, 0, 1, 1, 0, 1]}, "0", 3), ({"suffixes": ("_20", "_3")}, "20", 6)],
)
def test_one_of_two_types_of_pmt_must_be_named(layout, chosen, count):
    with pytest.raises(InputError, match="types of PMT"):
        imported(watchmal(**layout), geometry="tubes.npz")
    assert len(imported("digits.h5", geometry="tubes.npz", hits=chosen)[0].time) == count


def test_a_neutral_pion_has_an_energy():
    events, notes = imported(
        watchmal(labels=[3, 1, 9], energies=[[600.0]] * 3), geometry="tubes.npz"
    )
    np.testing.assert_allclose(events.truth["energy"], [0.465, 0.5995, np.nan], atol=1e-3)
    assert "1 events lack a kinetic energy" in notes


# Limits


def test_a_line_past_the_limit_is_refused():
    with gzip.open("hits.csv.gz", "wt", compresslevel=1) as file:
        file.write("event_id,sensor_id,time\n" + "1" * 20_000_000)
    with pytest.raises(InputError, match="line of over 1,000,000 characters"):
        imported("hits.csv.gz", geometry=geometry())


@pytest.mark.parametrize("is_nested", [False, True])
def test_an_event_past_the_limit_is_refused(is_nested, monkeypatch):
    for module in ("data.events", "readers.nested"):
        monkeypatch.setattr(f"rayfree.{module}.MOST_HITS", 50)
    hits = {"sensor_id": [1] * 60, "t": [1.0] * 60, "q": [1.0] * 60}
    if is_nested:
        photons = [hits, {name: values[:1] for name, values in hits.items()}]
        pq.write_table(pa.table({"photons": photons}), "hits.parquet")
    else:
        pd.DataFrame(hits).assign(event_id=0, time=1.0).to_parquet("hits.parquet")
    with pytest.raises(InputError, match="event of over 50 hits"):
        imported("hits.parquet", geometry=geometry(), format="freedom" if is_nested else None)
