"""Every feature with every other. A new feature joins this test.

Each model has all features of training that go together, and each fit all those of fitting. The
known answer is the fit of the same events with nothing wrong with their detector.
"""

from dataclasses import replace
from functools import partial
from itertools import combinations, product

import numpy as np
import pytest
from helpers import (
    ROOT,
    assert_library_is_the_likelihood,
    first,
    local_model,
    pure_noise,
    simulated,
    store_of,
    tables_of,
)

import rayfree
from rayfree import InputError
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.inference.settings import ReconstructSettings
from rayfree.model.folder import Model

pytestmark = pytest.mark.trains

MODELS = {
    "photons": {"vertex", "rates", "photons", "classes", "latent", "nuisances"},
    "first_hits": {"vertex", "rates", "first hits", "classes", "latent", "nuisances"},
    "line": {"line", "rates", "first hits", "classes", "latent", "nuisances"},
    "ratios": {"vertex", "ratios", "photons", "classes"},
    "all_sensor": {"vertex", "ratios", "all-sensor nets", "photons", "classes"},
}
ALTERNATIVES = [{"vertex", "line"}, {"rates", "ratios"}, {"photons", "first hits"}]
FITS = list(product(MODELS, ("mle", "posterior", "fast", "particles")))
FITS.remove(("all_sensor", "particles"))  # it is among those that are refused

GRID = {
    "detector": {"layout": "grid", "count": 4, "spacing": 8},
    "hypothesis": {"parameters": ["x", "y", "z", "t", "energy"]},
    "simulate": {
        "source": {"shape": "box", "size": [10, 10, 10], "energy": [3, 9], "hits": [10, 2000]},
        "light": {"jitter": 3, "absorption_length": 20, "scattering_length": 20, "efficiency": 3},
    },
}
STRINGS = {
    "detector": {
        "layout": "strings",
        "strings": 9,
        "string_spacing": 28,
        "count": 8,
        "spacing": 18,
    },
    "hypothesis": {"source": "line", "source_options": {"radius": 130}},
    "simulate": {
        "source": {"size": [40] * 3, "energy": [300, 3000], "hits": [40, 30_000]},
        "light": {"jitter": 2, "scattering_length": 500, "absorption_length": 30},
    },
}
STRINGS["simulate"]["light"] |= {"sensor_radius": 0.35, "efficiency": 1}
GAINS = (0.8, 1.0, 1.25)
BROKEN = 21  # a sensor's id
OFFSET = 40.0  # ns, of every second sensor


def job_of(features):
    job = load_job(STRINGS if "line" in features else GRID)
    changes = {"simulate.readout.first_hits": "first hits" in features}
    changes["hypothesis.classes"] = {"column": "half", "names": ["west", "east"]}
    changes["train"] = {"epochs": 1, "steps_per_epoch": 400, "batch_size": 1024}
    changes["train.method"] = "rates" if "rates" in features else "ratios"
    changes["train.proposal_steps"] = 40
    changes["train.features.absolute"] = False
    if "all-sensor nets" in features:
        changes["train.formulation"] = "all_sensor"
    if "latent" in features:
        changes["train.hidden"] = ["energy"]
    if features == MODELS["first_hits"]:
        changes["train.time_components"] = 4
    if "nuisances" in features:
        changes["hypothesis.nuisances"] = ["gain"]
    return load_job(job, changes)


def events_of(features, count, seed, gain=1.0):
    plain = load_job(STRINGS if "line" in features else GRID)
    changes = {"simulate.light.efficiency": gain * plain.simulate.light.efficiency}
    changes["simulate.readout.first_hits"] = "first hits" in features
    events = simulated(load_job(plain, changes), count, seed)
    is_east = plain.hypothesis.values(plain.hypothesis.states(events.truth))["x"] > 0
    return replace(events, columns={"half": 1.0 * is_east, "gain": np.full(count, gain)})


def train(features, folder):
    job = job_of(features)
    gains = GAINS if "nuisances" in features else [1.0] * 3
    events = Events.join([events_of(features, 400, n, gain) for n, gain in enumerate(gains)])
    events = replace(events, event_id=np.arange(len(events)))
    about = {"first_hits": True} if "first hits" in features else {}
    store = store_of(events, job.build_detector(), folder / "events", **about)
    return local_model(job, store, folder / "model")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Trains each model as it is first asked for."""
    made = {}

    def folder_of(name):
        if name not in made:
            made[name] = tmp_path_factory.mktemp(name)
            train(MODELS[name], made[name])
        return made[name] / "model"

    return folder_of


def fit(folder, events, **settings):
    model = Model.load(folder)
    fitter = LikelihoodChoice(model).fitter(model.detector, ReconstructSettings(**settings))
    return fitter.results(events).to_pandas()


def is_refused(*features):
    return any(set(pair) <= set(features) for pair in REFUSED)


@pytest.mark.parametrize(("name", "estimator"), FITS)
def test_priors_conditions_and_exclusions_give_the_fit_of_a_sound_detector(
    folders, name, estimator
):
    features = MODELS[name]
    folder = folders(name)
    events = events_of(features, 10, 99, gain=GAINS[0] if "nuisances" in features else 1)
    settings = {"estimator": estimator, "spectrum": 1.5, "class_priors": {"west": 1, "east": 2}}
    settings["nuisances"] = {"gain": GAINS[0]} if "nuisances" in features else {}
    settings["goodness"] = estimator == "mle"

    ids = Model.load(folder).detector.ids
    faulty = replace(events, time=events.time + OFFSET * (ids[events.sensor] % 2))
    faults = {"conditions": {"sensor_id": ids[1::2], "time_offset": [OFFSET] * (len(ids) // 2)}}
    sound = {}
    if not is_refused(*features, "exclusions"):
        noise = pure_noise(len(events), 8, 1, 300)
        faulty = Events.overlaid([faulty, replace(noise, sensor=noise.sensor + BROKEN)])
        faults["exclusions"] = {"event_id": events.event_id, "sensor_id": [BROKEN] * len(events)}
        sound["sensors_off"] = [BROKEN]

    rows = fit(folder, faulty, **settings, **faults)
    expected = fit(folder, events, **settings, **sound)
    for parameter in ("x", "t", "energy"):
        pulls = abs(rows[parameter] - expected[parameter]) / expected[f"{parameter}_err"]
        assert pulls.notna().all() and pulls.median() < 0.2
    if estimator == "fast":
        assert (rows.sampled == bool(settings["nuisances"])).all()
    if estimator != "fast" or rows.sampled.all():  # so short a training teaches that net little
        assert abs(np.log(rows.energy / rows.true_energy)).median() < 0.4
        assert abs(rows.x - rows.true_x).median() < 0.7 * rows.true_x.abs().median()
    if estimator == "particles":
        is_western = rows.true_x < 0  # all particles are of the first class
        assert (rows.particles[is_western] == 1).mean() >= 0.7
        assert abs(rows.p_2 - expected.p_2).median() < 0.05


@pytest.mark.parametrize("name", [name for name in MODELS if name != "all_sensor"])
def test_a_dead_string_is_found_and_left_out(folders, name):
    model = rayfree.load_model(folders(name))
    detector = Model.load(folders(name)).detector
    is_dead = detector.string == detector.string[BROKEN]
    events = events_of(MODELS[name], 30, 95)
    hits = tables_of(events.keep_hits(~is_dead[events.sensor]), detector)[0]
    told = model.fit(hits, goodness=False, sensors_off=detector.ids[is_dead].tolist(), adapt=False)
    np.testing.assert_allclose(model.fit(hits, goodness=False).nll, told.nll, atol=0.01)


@pytest.mark.parametrize("name", ["photons", "first_hits", "ratios"])
def test_a_posterior_that_starts_on_its_peak_is_the_searched_one(folders, name):
    """So short a training leaves the proposal net far wider than any peak."""
    events = events_of(MODELS[name], 12, 94)
    posterior = partial(fit, folders(name), events, goodness=False, effective_samples=200)
    guided, searched = posterior(), posterior(guided=False)
    assert (abs(guided.x - searched.x) / searched.x_err).median() < 0.2
    assert (guided.t_err / searched.t_err).median() == pytest.approx(1, abs=0.1)
    assert guided.efficiency.median() > 0.45


@pytest.mark.parametrize("name", MODELS)
def test_a_spectrum_a_term_and_a_held_parameter_act(folders, name):
    folder = folders(name)
    events = events_of(MODELS[name], 4, 98)
    posterior = partial(fit, folder, events, goodness=False, effective_samples=60)
    assert (posterior(spectrum=8.0).energy < posterior(spectrum=-4.0).energy).all()

    constraint = {"terms": [{"use": "test_plugins:Beam", "x": 1.5}], "fix": {"z": 0.0}}
    rows = fit(folder, events, estimator="mle", goodness=False, **constraint)
    assert (rows.z == 0).all() and not rows.calibrated.any()
    assert abs(rows.x - 1.5).median() < 0.1


@pytest.mark.parametrize("name", [name for name in MODELS if "nuisances" in MODELS[name]])
def test_a_nuisance_is_not_taken_up_by_the_latent_energy(folders, name):
    events = events_of(MODELS[name], 30, 97)
    dim, bright = (
        fit(folders(name), events, estimator="mle", goodness=False, nuisances={"gain": gain})
        for gain in (GAINS[0], GAINS[-1])
    )
    ratio = (dim.visible_energy / bright.visible_energy).median()
    assert np.log(ratio) / np.log(GAINS[-1] / GAINS[0]) > 0.5


@pytest.mark.parametrize("name", MODELS)
def test_the_forecast_and_the_c_library_are_the_likelihoods(folders, name, tmp_path):
    features = MODELS[name]
    folder = folders(name)
    events = events_of(features, 40, 96)
    leaves_out = not is_refused(*features, "exclusions")
    assert_library_is_the_likelihood(folder, first(events, 2), tmp_path, leaves_out)
    if is_refused(*features, "forecast"):
        return

    expected = rayfree.forecast(folder, events=100)
    rows = fit(folder, events, estimator="mle", goodness=False, of_light=True)
    assert expected.get("of_light", False) == ("latent" in features)
    assert 1 / 3 < expected["time_error"] / (0.67 * rows.t_err.median()) < 3


def train_with(name, *features, **changes):
    """Returns an attempt to train a model with further features."""

    def attempt(folders):
        folder = folders(name)
        job = load_job(job_of(MODELS[name]), changes)
        if features:
            job = job_of(MODELS[name] - {"rates", "latent", "nuisances"} | set(features))
        local_model(job, EventStore(folder.parent / "events"), folder.parent / "refused")

    return attempt


def fit_with(name, **settings):
    return lambda folders: fit(folders(name), events_of(MODELS[name], 1, 0), **settings)


EVERY_SENSOR = {"window": [0, 50]}
# Each pair's attempt, and some words of its refusal.
REFUSED = {
    ("ratios", "line"): (train_with("line", "ratios"), "a line can only be fitted"),
    ("ratios", "first hits"): (train_with("first_hits", "ratios"), "first hits"),
    ("ratios", "nuisances"): (train_with("photons", "ratios", "nuisances"), "nuisances needs"),
    ("ratios", "latent"): (train_with("ratios", "ratios", "latent"), "cannot be latent"),
    ("ratios", "noise rates"): (fit_with("ratios", nuisances={"overall_noise": 2}), "noise rates"),
    ("all-sensor nets", "exclusions"): (
        fit_with("all_sensor", exclusions={"event_id": [0], "sensor_id": [1]}),
        "only per-sensor nets",
    ),
    ("all-sensor nets", "particles"): (fit_with("all_sensor", estimator="particles"), "added up"),
    ("all-sensor nets", "forecast"): (
        lambda folders: rayfree.forecast(folders("all_sensor")),
        "not portable",
    ),
    ("line", "a latent vertex"): (train_with("line", **{"train.hidden": ["vertex"]}), "no line"),
    ("first hits", "a shorter window"): (fit_with("first_hits", **EVERY_SENSOR), "all sensors"),
    ("latent", "a shorter window"): (fit_with("photons", **EVERY_SENSOR), "all sensors"),
    ("particles", "terms"): (
        fit_with("ratios", estimator="particles", terms=[{"use": "test_plugins:Beam", "x": 1}]),
        "has no norm",
    ),
}


def refuse(folders, *pair):
    attempt, words = REFUSED[pair]
    with pytest.raises(InputError, match=words):
        attempt(folders)


@pytest.mark.parametrize("pair", REFUSED, ids=" with ".join)
def test_a_pair_that_cannot_work_is_refused_and_the_manual_says_so(folders, pair):
    refuse(folders, *pair)
    table = (ROOT / "docs/fitting.md").read_text().split("## What cannot be combined")[1]
    rows = [line.lower().split("|") for line in table.splitlines() if line.startswith("|")]
    assert any(pair[0] in row[1] and pair[1] in row[2] for row in rows)


def test_every_pair_of_training_is_in_a_model_or_refused():
    features = set().union(*MODELS.values())
    for pair in combinations(sorted(features), 2):
        implied = {
            *pair,
            *["ratios"] * ("all-sensor nets" in pair),
            *["first hits"] * ("line" in pair),
        }
        are_alternatives = any(one <= implied for one in ALTERNATIVES)
        is_trained = any(set(pair) <= own for own in MODELS.values())
        assert is_trained or are_alternatives or is_refused(*implied), pair
