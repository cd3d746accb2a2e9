"""Each file gets its own truth."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import everything, tables_of
from hypothesis import given
from hypothesis import strategies as st

import rayfree
from rayfree import InputError
from rayfree.analysis.file_truth import files_of_other_truth
from rayfree.data.store import EventStore
from rayfree.readers.pairing import truths_for

SPELLINGS = [
    ("hits_{}.csv", "truth_{}.csv"),
    ("mc2026/run{}/hits.csv", "mc2026/run{}/truth.parquet"),
    ("v2/Run{:04d}_pulses.h5", "labels/run-{}.csv"),
]


@given(st.permutations(range(1, 13)), st.sampled_from(SPELLINGS))
def test_numbers_pair_in_any_order(numbers, spelling):
    files, truths = ([name.format(number) for number in numbers] for name in spelling)
    assert truths_for(files, sorted(truths), are_listed=False) == truths


@pytest.mark.parametrize(
    ("files", "truths"),
    [
        (
            ["numu_1.csv", "nue_1.csv", "nue_2.csv"],
            ["mc_numu_1.csv", "mc_nue_1.csv", "mc_nue_2.csv"],
        ),
        (["b.csv", "a.csv"], ["tb.csv", "ta.csv"]),
    ],
)
def test_words_pair_too(files, truths):
    assert truths_for(files, sorted(truths), are_listed=False) == truths


def test_names_that_do_not_pair_are_refused_unless_the_user_gave_their_order():
    files = ["hits_1.csv", "hits_2.csv"]
    assert truths_for(files, ["p.csv", "q.csv"], are_listed=True) == ["p.csv", "q.csv"]
    for truths, are_listed in ((["p.csv", "q.csv"], False), (["mc_2.csv", "mc_3.csv"], True)):
        with pytest.raises(InputError, match=r"pairs with hits_1\.csv"):
            truths_for(files, truths, are_listed)


@pytest.fixture
def runs(events, detector, tmp_path, monkeypatch):
    """Twelve files of 50 events, each of which counts them from 0."""
    monkeypatch.chdir(tmp_path)
    for number in range(12):
        some = replace(events.take(50 * number + np.arange(50)), event_id=np.arange(50))
        hits, sensors, truth = tables_of(some, detector)
        hits.to_csv(f"run{number + 1}.csv", index=False)
        truth.to_csv(f"truth{number + 1}.csv", index=False)
    sensors.to_csv("sensors.csv", index=False)
    return [f"run{number}.csv" for number in range(1, 13)]


def test_a_pattern_of_truths_follows_files_in_numeric_order(runs, events, tmp_path):
    (tmp_path / "files.txt").write_text("\n".join(runs))
    store = EventStore(rayfree.import_("@files.txt", "s", geometry="sensors.csv", truth="truth*"))
    np.testing.assert_allclose(everything(store).truth["x"], events.truth["x"])
    assert not files_of_other_truth(store)


@pytest.mark.usefixtures("in_process")
def test_two_files_with_each_others_truth_are_not_trained_on(runs, tmp_path):
    for old, new in (("truth3", "spare"), ("truth8", "truth3"), ("spare", "truth8")):
        (tmp_path / f"{old}.csv").rename(tmp_path / f"{new}.csv")
    store = rayfree.import_(runs, "store", geometry="sensors.csv", truth="truth*")
    assert "In 2 of 12 files" in files_of_other_truth(EventStore(store))[0]
    with pytest.raises(InputError, match=r"run3\.csv, the light does not follow"):
        rayfree.train({}, store, "model")


def test_a_file_is_not_imported_twice_through_a_link(runs, tmp_path):
    (tmp_path / "again.csv").symlink_to(tmp_path / runs[0])
    with pytest.raises(InputError, match="named twice"):
        rayfree.import_([runs[0], "again.csv"], "store", geometry="sensors.csv")
