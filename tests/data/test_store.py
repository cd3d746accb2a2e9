import json

import numpy as np
import pytest
import zarr
from helpers import everything, store_of
from hypothesis import given
from hypothesis import strategies as st

import rayfree
from rayfree import InputError
from rayfree.data.events import Events, offsets_of, runs
from rayfree.data.store import EventStore
from rayfree.io.outputs import claim


def random_events(counts):
    rng = np.random.default_rng(0)
    hits = sum(counts)
    count = len(counts)
    return Events(
        np.arange(count) * 7,
        offsets_of(np.array(counts, int)),
        rng.integers(162, size=hits, dtype=np.int32),
        1e9 + rng.normal(size=hits),
        rng.random(hits, np.float32),
        {"x": rng.normal(size=count)},
        {
            "run": rng.integers(9, size=count),
            "note": np.array([f"é{'x' * n}" for n in range(count)]),
        },
    )


@given(st.lists(st.integers(0, 6), min_size=1, max_size=8))
def test_events_come_back_as_written(tmp_path_factory, detector, counts):
    events = random_events(counts)
    found = everything(store_of(events, detector, tmp_path_factory.mktemp("s") / "events"))
    for name in ("event_id", "offsets", "sensor", "time", "charge"):
        np.testing.assert_array_equal(getattr(found, name), getattr(events, name), strict=True)
    np.testing.assert_equal((found.truth, found.columns), (events.truth, events.columns))


@given(st.lists(st.integers(0, 50), min_size=1, max_size=40), st.integers(1, 80), st.integers(1, 9))
def test_runs_hold_every_row_once_and_keep_their_limits(sizes, budget, most):
    found = runs(np.array(sizes), budget, most)
    assert np.concatenate(found).tolist() == list(range(len(sizes)))
    assert all(
        len(run) <= most and (len(run) == 1 or np.array(sizes)[run].sum() <= budget)
        for run in found
    )


def test_plain_zarr_reads_a_sharded_and_compressed_store(store):
    root = zarr.open_group(str(store.path), mode="r")
    time = root["parts/00000/time"]
    assert root.metadata.zarr_format == 3 and time.shards and time.compressors
    assert time.shape[0] == root.attrs["parts"][0]["hits"]


@pytest.mark.parametrize("harm", ["delete", "truncate", "flip"])
def test_a_harmed_shard_is_reported(tmp_path, detector, harm):
    store = store_of(random_events([500, 300]), detector, tmp_path / "events")
    shard = tmp_path / "events/parts/00000/time/c/0"
    data = bytearray(shard.read_bytes())
    data[100] ^= 0xFF
    shard.unlink() if harm == "delete" else shard.write_bytes(
        data[:50] if harm == "truncate" else data
    )
    with pytest.raises(InputError, match=r"00000/time is missing or damaged"):
        everything(store)
    with pytest.raises(InputError, match="damaged"):
        rayfree.info(store.path)


def test_an_unfinished_output_does_not_open_and_is_resumed(tmp_path):
    with (
        pytest.raises(KeyboardInterrupt),
        claim(tmp_path / "out", "event store", {"seed": 1}) as output,
    ):
        (output.work / "piece").write_text("done")
        raise KeyboardInterrupt
    with pytest.raises(InputError, match="not finished"):
        EventStore(tmp_path / "out")
    with claim(tmp_path / "out", "event store", {"seed": 1}):
        pass
    assert (tmp_path / "out/piece").read_text() == "done"


def test_other_settings_are_refused_by_name_unless_overwriting(tmp_path):
    with claim(tmp_path / "out", "model", {"train": {"epochs": 1}}) as output:
        (output.work / "old").touch()
    other = {"train": {"epochs": 2}}
    with (
        pytest.raises(InputError, match=r"train\.epochs was 1, is now 2"),
        claim(tmp_path / "out", "model", other),
    ):
        pass
    with claim(tmp_path / "out", "model", other, overwrite=True):
        assert (tmp_path / "out/old").exists()  # until the new one is whole
    assert not (tmp_path / "out/old").exists()


def test_a_folder_that_is_not_ours_is_never_overwritten(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with (
        pytest.raises(InputError, match="left alone"),
        claim(tmp_path, "results", {}, overwrite=True),
    ):
        pass
    assert (tmp_path / "thesis.tex").read_text() == "years of work"


def test_a_second_writer_is_refused(tmp_path):
    out = tmp_path / "out"
    with (
        claim(out, "results", {}),
        pytest.raises(InputError, match="another command"),
        claim(out, "results", {}),
    ):
        pass


@pytest.mark.parametrize("kind", ["event store", "model", "results"])
def test_a_newer_format_is_refused_by_name(tmp_path, kind):
    label = {"kind": kind, "format_version": 99, "rayfree_version": "7.0"}
    (tmp_path / "_rayfree.json").write_text(json.dumps(label))
    with pytest.raises(InputError, match=f"{kind} format 99, written by rayfree 7.0"):
        rayfree.info(tmp_path)


@pytest.mark.parametrize("kind", ["run", "sweep", "validation"])
def test_a_folder_that_holds_only_rays_log_is_still_free(kind, tmp_path):
    (tmp_path / "ray.log").write_text("started")
    with claim(tmp_path, kind, {}) as output:
        assert not output.done and (output.work / "ray.log").read_text() == "started"
