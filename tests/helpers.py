import base64
import ctypes
import io
import os
import re
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import rayfree
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.data.store import EventStore, write_manifest, write_part
from rayfree.engine.events import simulate
from rayfree.engine.session import Session
from rayfree.engine.train import train
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings, ReconstructSettings
from rayfree.io.outputs import claim
from rayfree.likelihood.interface import nll_of
from rayfree.likelihood.placement import PlacementSettings
from rayfree.likelihood.prepared import prepare
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.parameters.angles import travel_direction
from rayfree.simulators.generator import Generator

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
SPHERE = {
    "simulate": {"events": 80_000},
    "train": {
        "method": "ratios",
        "epochs": 2,
        "steps_per_epoch": 2500,
        "batch_size": 2048,
        "calibration_events": 0,
    },
}
TINY = {
    "simulate": {"events": 3000, "events_per_part": 500},
    "train": {"method": "ratios", "epochs": 3, "steps_per_epoch": 40, "batch_size": 512},
    "test": {"events": 40},
}
RAYFREE = [sys.executable, "-m", "rayfree"]


def local_store(job, out):
    return simulate(Session(in_process=True), job, out)


def local_model(job, store, out):
    return train(Session(in_process=True), job, store, out)


def store_of(events, detector, out, **about):
    with claim(out, "event store", {}) as output:
        write_manifest(output.work, detector, [write_part(output.work, "00000", events, **about)])
    return EventStore(out)


def everything(store):
    return Events.join(list(store))


def first(events, count):
    return events.take(np.arange(count))


def fit(likelihood, events, estimator="mle", **settings):
    return (
        Fitter(likelihood, FitSettings(estimator=estimator, **settings)).results(events).to_pandas()
    )


def angle_to_truth(rows):
    ours, true = (
        travel_direction(rows[p + "azimuth"].values, rows[p + "zenith"].values)
        for p in ("", "true_")
    )
    return np.arccos((ours * true).sum(axis=1).clip(-1, 1))


def median_errors(rows):
    vertex = np.sqrt(sum((rows[axis] - rows[f"true_{axis}"]) ** 2 for axis in "xyz"))
    errors = (
        vertex,
        abs(rows.t - rows.true_t),
        angle_to_truth(rows),
        abs(np.log(rows.energy / rows.true_energy)),
    )
    return np.nanmedian(errors, axis=1)


def tables_of(events, detector):
    """Hits, geometry and truth as plain tables."""
    hits = {
        "event_id": events.event_id[events.owner],
        "sensor_id": detector.ids[events.sensor],
        "time": events.time,
    }
    geometry = {"sensor_id": detector.ids, **dict(zip("xyz", detector.position.T, strict=True))}
    truth = {"event_id": events.event_id, **events.truth, **events.columns}
    return (
        pd.DataFrame(hits | {"charge": events.charge}),
        pd.DataFrame(geometry),
        pd.DataFrame(truth),
    )


def write_runs(folder, events, detector, files, each):
    """Plain tables of hits, `run0.csv` and so on, of `each` events. Their geometry goes beside the
    folder."""
    folder.mkdir(parents=True, exist_ok=True)
    tables_of(first(events, 1), detector)[1].to_csv(folder.parent / "sensors.csv", index=False)
    for number in range(files):
        ours = events.take(np.arange(number * each, (number + 1) * each))
        tables_of(ours, detector)[0].to_csv(folder / f"run{number}.csv", index=False)


def command(*arguments, **options):
    return subprocess.run(
        [*RAYFREE, *map(str, arguments)], capture_output=True, text=True, timeout=900, **options
    )


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def write_ntuple(path, events, detector, era="2025", meta=True, repeats=0):
    """A RAT-PAC ntuple in the branch names of an era. The first `repeats` events trigger twice."""
    import awkward as ak
    import uproot

    rows = np.sort(np.concatenate([np.arange(len(events)), np.arange(repeats)]))
    subev = np.concatenate([[0], np.diff(rows) == 0]).astype(np.int32)
    events = events.take(rows)
    order = np.lexsort((events.sensor, events.owner))
    sensor, time = (
        ak.unflatten(values[order], events.n_hits) for values in (events.sensor, events.time)
    )
    truth = events.truth
    travel = travel_direction(events.truth["azimuth"], events.truth["zenith"])
    output = {f"mc{axis}": truth[axis] * 1e3 for axis in "xyz"} | {
        f"mc{a}": travel[:, n] for n, a in enumerate("uvw")
    }
    output |= {"mcke": truth["energy"] * 1e3, "mct": truth["t"], "subev": subev}
    if era == "2023":
        output |= {"mcPMTID": sensor, "mcPETime": time}
    elif era == "2024":
        counts = ak.run_lengths(sensor)
        ids = ak.firsts(ak.unflatten(sensor, ak.flatten(counts), axis=1), axis=2)
        output |= {"mcPMTID": ak.fill_none(ids, -1), "mcPMTNPE": counts, "mcPEFrontEndTime": time}
    else:
        output |= {
            "mcPEPMTID": sensor,
            "mcPEFrontEndTime": time,
            "mcid": events.event_id.astype(np.int32),
        }
    pmts = {
        "pmtId": np.arange(len(detector), dtype=np.int32),
        "pmtType": np.zeros(len(detector), np.int32),
    }
    pmts |= {f"pmt{axis}": detector.position[:, n] * 1e3 for n, axis in enumerate("XYZ")}
    pmts |= {f"pmt{axis}": detector.direction[:, n] for n, axis in enumerate("UVW")}
    trees = {"output": output} | (
        {"meta": {name: ak.Array([v]) for name, v in pmts.items()}} if meta else {}
    )
    with uproot.recreate(path) as file:
        for name, branches in trees.items():
            branches = {key: ak.to_packed(ak.Array(values)) for key, values in branches.items()}
            file.mktree(
                name, {key: values.type.content for key, values in branches.items()}
            ).extend(branches)
    return path


def at_truth(likelihood, events):
    prepared = prepare(events, likelihood)
    states = likelihood.hypothesis.later(
        likelihood.hypothesis.states(events.truth), -prepared.time_zero
    )
    return likelihood.bind(prepared.events), np.arange(len(events)), states


KINDS = [{"name": "down", "facing": [0, 0, -1]}, {"name": "up", "facing": [0, 0, 1]}]


def mlflow_runs(uri):
    import mlflow

    client = mlflow.MlflowClient(uri)
    return client, client.search_runs([client.get_experiment_by_name("rayfree").experiment_id])


def figures_shown(page, scratch):
    """Widths of the page's pictures as Chromium, if it is there, shows them.

    The title must have stayed what it was.
    """
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    pictures = re.findall(r'src="data:image/png;base64,([^"]+)', page.read_text())
    stored = [imread(io.BytesIO(base64.b64decode(picture))) for picture in pictures]
    assert stored and min(picture.std() for picture in stored) > 0.02  # none is blank
    if not browser:
        return [picture.shape[1] for picture in stored]
    probe = (
        "<script>onload = () => document.body.dataset.seen = [...document.images].map(i => "
        "i.naturalWidth)</script>"
    )
    (scratch / "probe.html").write_text(page.read_text() + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += (
        " --disable-component-update --disable-sync --no-proxy-server --dump-dom"
        + " --no-sandbox" * (os.geteuid() == 0)
    )
    arguments = [
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={scratch / 'profile'}",
    ]
    dom = subprocess.run(
        [browser, *arguments, (scratch / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    widths = [int(width) for width in dom.split('data-seen="')[1].split('"')[0].split(",")]
    assert (
        widths == [picture.shape[1] for picture in stored]
        and "<title>owned" not in dom
        and "<img src=" not in dom
    )
    return widths


def assert_same_sums(one, other, events, particles=1):
    _, rows, states = at_truth(one, events)
    states = np.hstack([one.hypothesis.later(states, 5 * n) for n in range(particles)])
    bounds = [
        at_truth(each.together(particles) if particles > 1 else each, events)[0]
        for each in (one, other)
    ]
    ours, theirs = (bound.derivatives(rows, states) for bound in bounds)
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, rtol=2e-3, atol=1e-4 * abs(b).mean())
    np.testing.assert_allclose(nll_of(bounds[0], rows, states), theirs.nll, atol=2e-3, rtol=1e-5)


def simulated(job, count, seed=11, **source):
    """Events of this job, with these changes to its source."""
    job = load_job(job, {f"simulate.source.{key}": value for key, value in source.items()})
    generator = Generator(job.simulate, job.build_detector(), job.hypothesis)
    return generator.generate(count, np.random.default_rng(seed))[0]


def pure_noise(count, hits, sensors, window):
    rng = np.random.default_rng(0)
    total = count * hits
    sensor = rng.integers(sensors, size=total, dtype=np.int32)
    offsets = hits * np.arange(count + 1)
    return Events(np.arange(count), offsets, sensor, rng.uniform(0, window, total), np.ones(total))


def with_early_hit(events, lead):
    """Each event gets one more hit, `lead` ns before its first."""
    stray = pure_noise(len(events), 1, events.sensor.max(), 1)
    time = np.minimum.reduceat(events.time, events.offsets[:-1]) - lead
    return Events.overlaid([events, replace(stray, time=time)])


def assert_library_is_the_likelihood(folder, events, scratch, leaves_out=True):
    """For events with truth, in a shuffled order of hits, with a far hit and some sensors off."""
    library = ctypes.CDLL(str(rayfree.export(folder, scratch / "own.so", native=True)))
    library.rayfree_event_new.restype = ctypes.c_void_p
    library.rayfree_nll.restype = ctypes.c_double
    model = Model.load(folder)
    hypothesis = model.metadata.hypothesis
    ids = model.detector.ids.astype(np.int64)
    off = ids[: len(ids) * leaves_out : 7].copy()
    detector = model.detector.without(off.tolist())
    likelihood = learned_likelihood(model, detector, settings=PlacementSettings(dark_groups=False))
    for number in range(len(events)):
        event = events.take(np.array([number])).with_truth(hypothesis)
        event = replace(event, time=event.time + 1e6 * (np.arange(len(event.time)) == 1))
        order = np.random.default_rng(number).permutation(len(event.time))
        columns = [ids[event.sensor[order]], event.time[order], event.charge[order].astype(float)]
        arrays = [column.ctypes for column in columns]
        size = ctypes.c_size_t
        handle = library.rayfree_event_new(size(len(order)), *arrays, size(len(off)), off.ctypes)
        handle = ctypes.c_void_p(handle)
        parameters = np.array([event.truth[name][0] for name in hypothesis.parameters])
        state = hypothesis.states(event.truth)
        gradient = np.zeros(len(parameters))
        its_class = int(hypothesis.class_of(state)[0])
        value = library.rayfree_nll(handle, its_class, parameters.ctypes, gradient.ctypes)
        library.rayfree_event_free(handle)

        prepared = prepare(event, likelihood)
        state = hypothesis.later(state, -prepared.time_zero)
        expected = likelihood.bind(prepared.events).derivatives(np.zeros(1, int), state)
        assert value == pytest.approx(expected.nll[0], abs=5e-3)
        slopes = hypothesis.by_parameters(event.truth, expected.gradient)[0]
        np.testing.assert_allclose(gradient, slopes, rtol=5e-3, atol=5e-3)
    unknown = np.array([ids.max() + 1])
    assert not library.rayfree_event_new(size(1), unknown.ctypes, arrays[1], None, size(0), None)


def assert_gaps_keep_the_energy(model, events):
    """The last third of the light is excluded."""
    delay = events.time - events.truth["t"][events.owner]
    start = np.quantile(delay[(delay > 0) & (delay < 400)], 2 / 3)
    table = pd.DataFrame({"event_id": events.event_id, "start": events.truth["t"] + start})
    whole, cut = (
        LikelihoodChoice(model)
        .fitter(model.detector, ReconstructSettings(estimator="mle", exclusions=exclusions))
        .results(events)
        .to_pandas()
        for exclusions in (None, table)
    )
    assert cut.n_hits.sum() < 0.75 * whole.n_hits.sum()
    assert (cut.energy / whole.energy).median() == pytest.approx(1, abs=0.03)
