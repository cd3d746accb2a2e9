"""KM3NeT, NuBench, WatChMaL and hdfwriter, and GraphNeT's variants."""

import shutil
import sqlite3
from contextlib import closing

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, everything, first, fit, local_model, local_store, tables_of

import rayfree
from rayfree import InputError
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore
from rayfree.methods.learned import learned_likelihood
from rayfree.parameters.angles import travel_direction
from rayfree.readers.geometry import read_geometry

ARCA = "km3net/KM3NeT_-00000001_*.detx"
FIRST = ("x", "y", "z", "t", "energy", "zenith", "azimuth")
SAMPLES = [
    (
        "km3net/numucc.root",
        ARCA,
        (10, 40832, 206, 64170),
        (-592.5305, -124.7568, 329.929, 88493623.618, 228.197, 1.803068, 3.405558),
    ),
    (
        "km3net/mcv5.1*",
        ARCA,
        (10, 38174, 176, 64170),
        (-479.7955, 215.6432, 429.509, 75280845.762, 276.398, 1.142684, 2.829302),
    ),
    (
        "km3net/mcv6.0*",
        "km3net/D_ORCA006*",
        (140, 17923, 8245, 3348),
        (474.8977, 531.2059, 203.5716, 58796106.318, 284.507, 1.541843, 4.630805),
    ),
    ("km3net/km3net_offline.root", "km3net/km3net_offline.detx", (10, 1434, 791, 2790), None),
    (
        "hdf5/cascade*",
        "graphnet/geometry/icecube86.parquet",
        (2, 1437, None, 5407),
        (-13.0950, -197.0847, -322.0193, 9663.551, 2360.900, 1.077195, 4.601484),
    ),
]


def sample(shared, pattern):
    return next((shared / "samples").glob(pattern))


def imported(file, out, **options):
    store = EventStore(rayfree.import_(file, out, **options))
    return store, everything(store)


@pytest.mark.parametrize(
    ("file", "geometry", "counts", "truth"), SAMPLES, ids=[row[0] for row in SAMPLES]
)
def test_real_files(shared, tmp_path, file, geometry, counts, truth):
    file = sample(shared, file)
    geometry = sample(shared, geometry)
    store, events = imported(file, tmp_path / "all", geometry=geometry)
    triggered = counts[2] and len(
        imported(file, tmp_path / "some", geometry=geometry, hits="triggered")[1].time
    )
    assert (len(events), len(events.time), triggered, len(store.detector)) == counts
    assert rayfree.info(store.path)["warnings"] == [] and bool(events.truth) == bool(truth)
    if truth:
        found = events.truth | {
            "energy": events.columns.get("primary_energy", events.truth["energy"])
        }
        assert [found[name][0] for name in FIRST] == pytest.approx(truth, abs=2e-3)


def test_raw_times_get_their_offset_and_calibrated_ones_do_not(shared):
    import uproot

    for file, geometry, offset in (
        (SAMPLES[2][0], SAMPLES[2][1], 0),
        (SAMPLES[3][0], SAMPLES[3][1], 208_000),
    ):
        with uproot.open(sample(shared, file)) as opened:
            stored = opened["E"]["hits.t"].array(entry_stop=1)[0].to_numpy()
        read = (
            rayfree.open_events(sample(shared, file), geometry=sample(shared, geometry))
            .head(1)
            .hits()
            .time
        )
        np.testing.assert_allclose(read - stored, offset, rtol=0.01)


@pytest.mark.parametrize(
    ("file", "sensors", "off"),
    [
        *(
            (f"km3net/detx_v{n}.detx", *counts)
            for n, *counts in ((1, 18, 0), (3, 18, 10), (4, 2790, 0), (5, 3348, 5))
        ),
        *(
            (f"nubench/{name}.parquet", count, 0)
            for name, count in (("cluster", 288), ("flower_xl", 24220))
        ),
    ],
)
def test_real_geometries(shared, tmp_path, file, sensors, off):
    detector = read_geometry(sample(shared, file))
    assert (len(detector), (~detector.on).sum()) == (sensors, off)
    if file.endswith("detx"):
        (tmp_path / "saved").write_bytes(
            sample(shared, file).read_text().replace("\n", "\r\n\r\n").encode("utf-16")
        )
        assert read_geometry(tmp_path / "saved").difference(detector) is None


@pytest.mark.trains
@pytest.mark.slow
def test_arcas_pmts_simulate_train_and_fit(shared, tmp_path):
    source = {
        "shape": "cylinder",
        "centre": [0, 0, 400],
        "size": [300, 300, 200],
        "contained": False,
    }
    source |= {"energy": [300, 1000], "hits": [10, 20_000]}
    job = {"detector": {"layout": "file", "file": str(sample(shared, ARCA))}}
    job |= {
        "hypothesis": {"parameters": [*"xyzt", "energy"]},
        "train": {"epochs": 1, "steps_per_epoch": 600},
    }
    job = load_job(
        job | {"simulate": {"events": 3000, "source": source, "light": {"sensor_radius": 0.04}}}
    )
    store = local_store(job, tmp_path / "events")
    model = local_model(job, store, tmp_path / "model")
    rows = fit(learned_likelihood(model), store.sample(30, model.metadata.for_tests))
    miss = np.sqrt(sum((rows[axis] - rows[f"true_{axis}"]) ** 2 for axis in "xyz"))
    assert len(store.detector) == 64170 and miss.median() < 9  # a tenth of the way between strings
    assert abs(np.log(rows.energy / rows.true_energy)).median() < 0.2


def database(path, **frames):
    path.parent.mkdir(exist_ok=True)
    with closing(sqlite3.connect(path)) as connection:
        for name, frame in frames.items():
            frame.to_sql(name, connection, index=False)
    return path


def nubench(folder, events, detector):
    """Every fourth event is a neutral current; those from 300 on are the test selection."""
    hits, sensors, truth = tables_of(events, detector)
    sensors = sensors.rename(columns={axis: f"sensor_pos_{axis}" for axis in "xyz"})
    pulses = (
        hits.merge(sensors)
        .rename(columns={"event_id": "event_no", "time": "t"})
        .drop(columns="sensor_id")
    )
    neutral = truth.event_id % 4 == 3
    initial = {name: truth[name] for name in (*"xyz", "energy")} | {"type": 14}
    initial |= {"zenith": np.pi - truth.zenith, "azimuth": (truth.azimuth + np.pi) % (2 * np.pi)}
    columns = {
        "event_no": truth.event_id,
        "interaction": 1 + neutral,
        "bjorken_y": truth.inelasticity,
    }
    mc = pd.DataFrame(
        columns | {f"initial_state_{name}": values for name, values in initial.items()}
    )
    tables = {
        "merged_photons": pulses.query("event_no < 300"),
        "pulses_no_noise": pulses.query("event_no >= 300"),
    }
    (folder / "selections").mkdir()
    for name, ids in (("train", mc[["event_no"]][:280]), ("test", mc[["event_no"]][300:320])):
        ids.to_parquet(folder / f"selections/{name}_selection.parquet")
    sensors.assign(sensor_string_id=0, t=0).to_parquet(folder / "geometry.parquet")
    return database(folder / "merged/merged.db", mc_truth=mc, **tables)


def test_nubench_with_two_pulse_tables(tmp_path, events, detector):
    file = nubench(tmp_path, events, detector)
    with pytest.raises(InputError, match="merged_photons, pulses_no_noise"):
        rayfree.info(file)
    options = {"geometry": tmp_path / "geometry.parquet", "hits": "merged_photons,pulses_no_noise"}
    _, found = imported(file, tmp_path / "store", **options)
    assert found.n_hits.tolist() == events.n_hits.tolist() and "t" not in found.truth
    np.testing.assert_allclose(found.truth["azimuth"], events.truth["azimuth"])
    share = np.where(events.event_id % 4 == 3, events.truth["inelasticity"], 1)
    np.testing.assert_allclose(found.truth["energy"], share * events.truth["energy"])


@pytest.mark.trains
@pytest.mark.usefixtures("in_process")
def test_the_nubench_job_keeps_to_the_selections(
    tmp_path, events, detector, tracking_uri, monkeypatch
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri)
    nubench(tmp_path, events, detector)
    small = ["train.epochs=1", "train.steps_per_epoch=30", "reconstruct.estimator=mle"]
    out = rayfree.run(
        shutil.copy(ROOT / "jobs/nubench.yaml", tmp_path), tmp_path / "out", set=small
    )
    rows = pd.read_parquet(out / "results")
    assert len(EventStore(out / "events")) == 280 and rows.event_id.tolist() == list(
        range(300, 320)
    )
    assert (rows.true_is_track == (rows.event_id % 4 != 3)).all() and "<h2>Classes" in (
        out / "report.html"
    ).read_text()


def test_graphnets_icecube_truth_with_padding_a_muon_and_a_neutral_current(tmp_path):
    pulses = pd.DataFrame(
        {"event_no": range(4), "dom_time": 1e4, "dom_x": 1.0, "dom_y": 2.0, "dom_z": 3.0}
    )
    truth = {
        "event_no": range(4),
        "position_x": [5, 5, -1, 5],
        "position_y": [6, 6, -1, 6],
        "position_z": [7, 7, -1, 7],
    }
    truth |= {
        "pid": [14, 14, -1, 13],
        "interaction_type": [1, 2, -1, -1],
        "energy": [20, 20, -1, 900.0],
    }
    truth |= {"elasticity": [0.25, 0.25, -1, -1], "zenith": [1, 1, -1, 1], "azimuth": [2, 2, -1, 2]}
    _, found = imported(
        database(tmp_path / "old.db", Pulses=pulses, truth=pd.DataFrame(truth)), tmp_path / "store"
    )
    nan = np.nan
    expected = {
        "x": [5, 5, nan, nan],
        "energy": [20, 5, nan, nan],
        "inelasticity": [0.25, 1, nan, nan],
    }
    np.testing.assert_equal({name: found.truth[name] for name in expected}, expected)


@pytest.mark.parametrize("first_pmt", [0, 1])
def test_watchmal(tmp_path, events, detector, first_pmt):
    some = first(events, 40).keep_hits(first(events, 40).owner != 5)
    travel = travel_direction(some.truth["azimuth"], some.truth["zenith"])
    datasets = {
        "hit_pmt": some.sensor + first_pmt,
        "hit_time": some.time,
        "hit_charge": some.charge,
    }
    datasets |= {
        "event_hits_index": some.offsets[:-1],
        "labels": np.full(40, 2),
        "event_ids": np.arange(40) % 20,
    }
    datasets["positions"] = 100 * np.column_stack([some.truth[axis] for axis in "xyz"])[:, None]
    datasets["energies"] = 1e3 * some.truth["energy"][:, None] + 105.658
    datasets["angles"] = np.column_stack(
        [np.arccos(travel[:, 1]), np.arctan2(travel[:, 2], travel[:, 0])]
    )
    with h5py.File(tmp_path / "wcsim.h5", "w") as file:
        file.update(datasets)
    np.savez(
        tmp_path / "geo",
        tube_no=1 + np.arange(162),
        position=100 * detector.position,
        orientation=-detector.position,
    )
    store, found = imported(
        tmp_path / "wcsim.h5", tmp_path / "store", geometry=tmp_path / "geo.npz"
    )
    assert found.n_hits.tolist() == some.n_hits.tolist() and found.event_id.tolist() == list(
        range(40)
    )
    np.testing.assert_allclose(
        store.detector.position[found.sensor], detector.position[some.sensor]
    )
    for name, values in found.truth.items():
        np.testing.assert_allclose(values, some.truth[name], atol=1e-9)


def test_hdfwriter_never_takes_a_fit_for_the_truth(tmp_path):
    def table(events, exists=1, **columns):
        key = {"Run": 1, "Event": events, "SubEvent": 0, "SubEventStream": 0, "exists": exists}
        return pd.DataFrame(key | columns).to_records(index=False)

    def particle(x):
        return table([7, 8], x=x, y=0.0, z=0.0, time=9.0, zenith=1.0, azimuth=2.0, energy=30.0)

    np.save(tmp_path / "geo.npy", np.arange(1.0, 19).reshape(2, 3, 3))
    with h5py.File(tmp_path / "i3.h5", "w") as file:
        file["Pulses"] = table(
            [7, 7, 8], [1, 1, 0], string=[1, 2, 0], om=[1, 3, 0], time=[5.0, 6, 0], charge=1.5
        )
        file["SplineMPE"] = particle(99.0)
    store, found = imported(tmp_path / "i3.h5", tmp_path / "blind", geometry=tmp_path / "geo.npy")
    assert (
        found.n_hits.tolist() == [2, 0]
        and not found.truth
        and "SplineMPE may be fits" in str(store.notes)
    )
    with h5py.File(tmp_path / "i3.h5", "a") as file:
        file["MCInIcePrimary"] = particle(4.0)
    assert rayfree.info(tmp_path / "i3.h5", geometry=tmp_path / "geo.npy")["first_truth"]["x"] == 4
