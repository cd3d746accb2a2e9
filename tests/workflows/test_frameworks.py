"""The ways in for other frameworks: one event from arrays, and the library for C and C++."""

import multiprocessing
import shutil
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from helpers import ROOT, assert_library_is_the_likelihood, first, store_of

import rayfree

DATA = ROOT / "tests/data"
MODEL = DATA / "format-4/model"
needs_compiler = pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")


@pytest.fixture(scope="module")
def loaded():
    return rayfree.load_model(MODEL)


@pytest.fixture
def hits(events, detector):
    event = first(events, 1)
    return {"sensor_id": detector.ids[event.sensor], "time": event.time, "charge": event.charge}


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_one_event_from_arrays_has_the_fit_of_a_table(loaded, hits, estimator):
    off = np.unique(hits["sensor_id"])[:3]
    table = hits | {"event_id": np.zeros(len(hits["time"]), int)}
    row = loaded.fit(table, sensors_off=off.tolist(), estimator=estimator).iloc[0]
    ours = loaded.fit_event(**hits, sensors_off=off, estimator=estimator)
    assert ours == pytest.approx({name: row[name] for name in ours}, nan_ok=True)
    assert ours["nll"] != loaded.fit_event(**hits, estimator=estimator)["nll"]


@pytest.mark.filterwarnings("ignore:.*fork")
def test_it_is_silent_starts_nothing_and_survives_a_fork(hits, capfd):
    def running():
        return threading.active_count(), psutil.Process().children()

    before = running()
    model = rayfree.load_model(MODEL)
    fit = model.fit_event(**hits)
    assert running() == before and capfd.readouterr() == ("", "")
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(model.fit_event(**hits)["nll"]))
    child.start()
    assert ours.poll(60) and ours.recv() == fit["nll"]
    child.join()


def test_arrays_that_cannot_be_hits_are_refused_and_bad_hits_get_a_status(loaded):
    for arguments, cause in {
        ((1, 2), (0.0,)): "each of the 2 hits",
        ((1.5,), (0.0,)): "ids of sensors",
        ((999,), (0.0,)): "no sensor with the id 999",
    }.items():
        with pytest.raises(rayfree.InputError, match=cause):
            loaded.fit_event(*arguments)
    assert loaded.fit_event([], [])["status"] == "too_few_hits"
    assert loaded.fit_event([1, 2, 3, 4], [0, 1, 2, np.nan])["status"] == "bad_input"


def test_the_pipeline_of_the_example(loaded):
    events = DATA / "format-4/events"
    command = [sys.executable, ROOT / "examples/km3pipe/pipeline.py", MODEL, events]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    energies = [float(line.split()[2]) for line in lines if line.startswith("fit:")]
    assert energies == pytest.approx(loaded.fit(events).energy.tolist(), abs=2e-3)


@needs_compiler
def test_the_cpp_example_gives_pythons_numbers(hits, events, detector, tmp_path):
    rayfree.export(MODEL, tmp_path / "librayfree.so")
    flags = [
        "-Wall",
        "-Werror",
        "-I.",
        "-L.",
        "-lrayfree",
        f"-Wl,-rpath,{tmp_path}",
        "-o",
        "evaluate",
    ]
    subprocess.run(["c++", ROOT / "examples/cpp/evaluate.cpp", *flags], cwd=tmp_path, check=True)
    store_of(first(events, 1), detector, tmp_path / "events")
    nll = rayfree.likelihood_of(tmp_path / "events", 0, MODEL)
    truth = [float(events.truth[name][0]) for name in nll.parameters]
    lines = "\n".join(" ".join(map(str, hit)) for hit in zip(*hits.values(), strict=True))
    command = [tmp_path / "evaluate", *map(str, truth)]
    printed = subprocess.run(
        command, input=lines, capture_output=True, text=True, check=True
    ).stdout
    value, *gradient = map(float, printed.split())
    assert value == pytest.approx(nll(truth), abs=2e-3)
    np.testing.assert_allclose(gradient, nll.gradient(truth), rtol=2e-3, atol=2e-3)
    with pytest.raises(rayfree.InputError, match="exists already"):
        rayfree.export(MODEL, tmp_path / "librayfree.so")


@needs_compiler
def test_the_library_leaves_out_far_hits_and_sensors_that_are_off(events, tmp_path):
    assert_library_is_the_likelihood(MODEL, first(events, 4), tmp_path)
