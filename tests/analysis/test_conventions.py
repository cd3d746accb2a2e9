import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import local_model, store_of

import rayfree
from rayfree import InputError
from rayfree.analysis.conventions import contradictions
from rayfree.config.loading import load_job, recipes
from rayfree.data.detector import Detector
from rayfree.data.store import EventStore
from rayfree.simulators.generator import Generator


def with_truth(events, **changes):
    return replace(
        events,
        truth=events.truth | {name: change(events.truth[name]) for name, change in changes.items()},
    )


def turned(events):
    return with_truth(events, azimuth=lambda a: (a + np.pi) % (2 * np.pi))


def shuffled(events):
    order = np.random.default_rng(0).permutation(len(events))
    return replace(events, truth={name: values[order] for name, values in events.truth.items()})


FAULTS = {
    "reversed": (
        lambda e: with_truth(turned(e), zenith=lambda z: np.pi - z),
        1,
        "direction=going_to",
    ),
    "azimuth": (turned, 1, "azimuth is turned"),
    "shuffled": (shuffled, 1, "not of the same events"),
    "geometry in cm": (lambda e: e, 100, "length=cm"),
    "truth in cm": (
        lambda e: with_truth(e, **dict.fromkeys("xyz", lambda v: 100 * v)),
        1,
        "length=cm",
    ),
    "z flipped": (lambda e: with_truth(e, z=np.negative), 1, "against the true z"),
    "another clock": (lambda e: with_truth(e, t=lambda t: t + 2e4), 1, "another clock"),
    "energy in eV": (lambda e: with_truth(e, energy=lambda v: 1e9 * v), 1, "unit energy"),
}


@pytest.fixture(scope="module")
def ice(shared, tmp_path_factory):
    files = {"geometry": shared / "ice/sensors.csv", "truth": shared / "ice/train_truth.parquet"}
    return EventStore(
        rayfree.import_(
            shared / "ice/train_hits.parquet", tmp_path_factory.mktemp("ice") / "s", **files
        )
    )


@pytest.mark.parametrize("source", ["store", "ice"])
@pytest.mark.parametrize(("spoil", "scale", "cause"), FAULTS.values(), ids=FAULTS)
def test_each_fault_is_refused_by_its_cause(request, job, tmp_path, source, spoil, scale, cause):
    sound = request.getfixturevalue(source)
    detector = Detector.of(sound.detector.position * scale, sound.detector.ids)
    spoilt = store_of(spoil(sound.head(3000)), detector, tmp_path / "events")
    with pytest.raises(InputError) as refusal:
        local_model(job, spoilt, tmp_path / "model")
    assert re.search(f"{cause}.*train.check_physics=false", refusal.value.for_shell)
    assert not list(tmp_path.glob("model*"))


def test_the_ice_raises_no_alarm(ice):
    assert contradictions(ice) == []


def needs_no_file(job):
    return job.simulate and not job.detector.file


@pytest.mark.parametrize("name", [name for name in recipes() if needs_no_file(load_job(name))])
def test_no_recipe_raises_an_alarm(name, tmp_path):
    job = load_job(name)
    events = Generator(job.simulate, job.build_detector(), job.hypothesis).generate(
        1500, np.random.default_rng(0)
    )[0]
    assert (
        contradictions(
            store_of(events, job.build_detector(), tmp_path / "s"), job.hypothesis.parameters
        )
        == []
    )
