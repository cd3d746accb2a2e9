"""A sample that is grossly unlike the training events is refused on every route, with its cause."""

import numpy as np
import pandas as pd
import pytest
from helpers import TINY, first, local_model, simulated, tables_of

import rayfree
from rayfree import InputError
from rayfree.config.loading import load_job

pytestmark = pytest.mark.usefixtures("in_process")
FAULTS = {
    "should be in ns": lambda hits: hits.assign(time=hits.time / 1000),
    "give their unit": lambda hits: hits.assign(time=hits.time * 1000),
    "off by one": lambda hits: hits.assign(sensor_id=(hits.sensor_id + 1) % 162),
    "1.6 times the charge": lambda hits: hits.assign(charge=1.6 * hits.charge),
    "twice": lambda hits: pd.concat([hits, hits]),
}


@pytest.fixture(scope="module")
def loaded(model_path):
    return rayfree.load_model(model_path)


@pytest.fixture(scope="module")
def tables(events, detector):
    return tables_of(first(events, 100), detector)[:2]


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named_on_every_route(loaded, model_path, tables, tmp_path, cause):
    hits, sensors = tables
    faulty = FAULTS[cause](hits)
    with pytest.raises(InputError, match=cause):
        loaded.fit(faulty)
    faulty.to_csv(file := tmp_path / "hits.csv", index=False)
    sensors.to_csv(geometry := tmp_path / "sensors.csv", index=False)
    with pytest.raises(InputError, match=cause):
        rayfree.reconstruct(file, model_path, tmp_path / "fits", geometry=geometry)
    folder = rayfree.reconstruct(
        file, model_path, tmp_path / "each", geometry=geometry, per_file=True, workers=1
    )
    assert cause in rayfree.info(folder)["failed"][str(file)]


@pytest.mark.parametrize("clock", ["shared", "own"])
def test_a_short_window_is_taken_from_the_sample(loaded, tables, clock):
    hits = tables[0]
    short = hits[hits.time < hits.time.quantile(2 / 3)]
    if clock == "own":
        short = short.assign(time=short.time + 1e4 * short.event_id)
    with pytest.raises(InputError, match="window is shorter"):
        loaded.fit(short, adapt=False)
    rows = loaded.fit(short).set_index("event_id")
    whole = loaded.fit(hits).set_index("event_id")
    assert (rows.energy / whole.energy).median() == pytest.approx(1, abs=0.08)
    assert any("reconstruct.window" in one for one in rows.attrs["choices"])


def test_a_dead_sensor_is_left_out_on_every_route(loaded, model_path, events, detector, tmp_path):
    hits, sensors = tables_of(first(events, 400), detector)[:2]
    hits = hits[hits.sensor_id != 7]
    told = loaded.fit(hits, sensors_off=[7], adapt=False).nll
    assert (loaded.fit(hits, adapt=False).nll - told).abs().median() > 0.05
    hits.to_csv(file := tmp_path / "hits.csv", index=False)
    sensors.to_csv(geometry := tmp_path / "sensors.csv", index=False)
    options = {"geometry": geometry, "estimator": "mle", "workers": 1}
    whole = rayfree.reconstruct(file, model_path, tmp_path / "fits", **options)
    each = rayfree.reconstruct(file, model_path, tmp_path / "each", per_file=True, **options)
    for rows in (loaded.fit(hits), pd.read_parquet(whole), pd.read_parquet(each)):
        np.testing.assert_allclose(rows.nll, told, atol=0.01)


def test_copies_of_one_event_show_no_dead_sensor(loaded, tables):
    one = tables[0].query("event_id == 1")
    rows = loaded.fit(pd.concat(one.assign(event_id=n) for n in range(60)))
    assert not any("sensors_off" in choice for choice in rows.attrs["choices"])


def test_one_setting_goes_on_regardless(loaded, tables):
    hits = FAULTS["should be in ns"](tables[0].query("event_id < 3"))
    assert len(loaded.fit(hits, any_hits=True)) == 3


def test_a_single_event_is_checked_too(loaded, tables):
    hits = tables[0]
    one = hits[hits.event_id == hits.event_id.mode()[0]]
    with pytest.raises(InputError, match="should be in ns"):
        loaded.fit_event(one.sensor_id, one.time / 1000)


@pytest.mark.parametrize("source", [{"energy": [1, 2]}, {"energy": [11, 12]}, {"size": [1, 1, 1]}])
def test_sound_events_of_another_spectrum_or_place_pass(loaded, job, detector, source):
    hits = tables_of(simulated(job, 100, contained=False, **source), detector)[0]
    assert loaded.fit(hits).status.isin(["ok", "at_limit"]).mean() > 0.8


def test_charges_under_another_name_are_refused_by_that_name(shared):
    hits = pd.read_parquet(shared / "ice/test_hits.parquet")
    hits = hits[hits.event_id.isin(np.unique(hits.event_id)[:20])].rename(columns={"charge": "npe"})
    with pytest.raises(InputError, match="not read: npe"):
        rayfree.load_model(shared / "released/ice").fit(hits)


@pytest.mark.trains
def test_rough_nets_do_not_blame_the_readout_of_their_own_events(store, tmp_path):
    model = local_model(load_job(TINY, {"train.calibration_events": 0}), store, tmp_path / "model")
    assert (
        len(rayfree.load_model(tmp_path / "model").fit(rayfree.open_events(store.path).head(300)))
        == 300
    )
    assert model.metadata.hit_sort.cut_off_share > 0.25
