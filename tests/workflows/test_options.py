"""Every option acts, or is refused."""

import inspect

import numpy as np
import pandas as pd
import pytest
import typer
from helpers import tables_of
from typer.testing import CliRunner

import rayfree
from rayfree import InputError
from rayfree.cli.commands import app
from rayfree.inference.settings import ReconstructSettings
from rayfree.readers.settings import ImportSettings, Units
from rayfree.workflows.cluster import _COMMANDS

LATE = pd.DataFrame({"sensor_id": range(0, 162, 2), "time_offset": 30.0})
POSTERIOR = {"estimator": "posterior"}
# For each key of `reconstruct`: a value, and the other settings under which it must change the
# rows.
ACTING = {
    "estimator": ("posterior", {}),
    "options": ({"odds": 1e30}, {"estimator": "particles"}),
    "terms": ([{"use": "test_plugins:Beam", "x": 1.5}], {}),
    "fix": ({"z": 0}, {}),
    "effort": (3, POSTERIOR),
    "wide_search": (True, {}),
    "point_estimate": ("geometric_median", POSTERIOR),
    "max_steps": (0, {}),
    "effective_samples": (900, POSTERIOR),
    "prior": ("flat", POSTERIOR),
    "min_charge": (1000, {}),
    "max_hits": (5, {}),
    "sensors_off": (list(range(40)), {}),
    "conditions": (LATE, {}),
    "goodness": (False, {}),
    "pointing_error": (20, {}),
    "least_p_value": (0.999, {}),
    "most_outside_evidence": (-1e6, POSTERIOR),
    "region": ("detector", {}),
    "time_span": (20, {}),
    "saturation": (1, {}),
    "spectrum": (3, {}),
    "zenith_flux": ({"zenith": [0, 3.15], "flux": [1, 9]}, POSTERIOR),
    "prior_function": ("test_options:steep", POSTERIOR),
    "nuisances": ({"overall_efficiency": 0.8}, {}),
    "window": ([-50, 20], {}),
    "exclusions": ({"event_id": [0, 1, 2, 3], "start": [20.0] * 4}, {}),
}
REFUSED = {"class_priors": {"track": 1}, "workers": 2, "mixed_precision": True}
# These need another model or detector, runs or torch. The tests of those show that they act.
ELSEWHERE = {
    "backend",
    "dark_groups",
    "guided",
    "guide_tolerance",
    "widen",
    "run_column",
    "gpus",
    "of_light",
    "any_hits",
    "adapt",
}


def steep(parameters):
    return parameters["energy"] ** -3.0


@pytest.fixture(scope="module")
def loaded(model_path):
    return rayfree.load_model(model_path)


@pytest.fixture(scope="module")
def some(store):
    return rayfree.open_events(store.path).head(4)


def test_no_key_of_a_fit_is_left_out():
    assert {*ACTING, *REFUSED, *ELSEWHERE} == set(ReconstructSettings.model_fields)


@pytest.mark.parametrize("key", ACTING)
def test_a_key_of_a_fit_acts(loaded, some, key):
    value, others = ACTING[key]
    changed = loaded.fit(some, **others, **{key: value})
    with pytest.raises(AssertionError):  # they differ by more than rounding
        pd.testing.assert_frame_equal(changed, loaded.fit(some, **others), rtol=1e-3)


@pytest.mark.parametrize("key", REFUSED)
def test_a_key_of_a_fit_is_refused(loaded, some, key):
    with pytest.raises(InputError, match=key):
        loaded.fit(some, **{key: REFUSED[key]})


@pytest.mark.parametrize("idle", [{"run_column": "fill"}, {"effective_samples": 500}])
def test_a_key_that_cannot_change_a_maximum_is_refused(loaded, some, idle):
    with pytest.raises(InputError, match="no effect"):
        loaded.fit(some, **idle)


@pytest.mark.parametrize("override", ["train.epochs=3", "reconstruct.estimator=fast"])
def test_a_setting_that_a_command_does_not_read_is_refused(loaded, some, override):
    with pytest.raises(InputError, match=override.split("=")[0]):
        rayfree.likelihood_of(some, 0, loaded, set=[override])


UNITS = {"length": "cm", "time": "ps", "energy": "mev", "angle": "deg", "azimuth": "deg"}
UNITS |= {"direction": "going_to", "charge": 2}


def test_every_key_of_an_import_acts_or_is_refused(store, tmp_path):
    hits, sensors, truth = tables_of(store.head(3), store.detector)
    hits = hits.assign(late=hits.time + 5, fill=hits.event_id + 7, good=hits.index % 2)
    plain = {"geometry": sensors, "truth": truth.drop(columns="t")}
    (tmp_path / "ids.txt").write_text("1\n")

    def content(**options):
        events = rayfree.open_events(options.pop("files", hits), **plain | options)
        return events.hits().to_csv() + events.truth().to_csv() + str(events.detector.position)

    acting = {"files": hits[1:], "geometry": sensors.assign(x=sensors.x + 1), "truth": truth}
    acting |= {"map": {"time": "late"}, "first_hits": True, "select": tmp_path / "ids.txt"}
    acting |= {"carry": "fill", "estimate_time": True, "hits": "good"}
    refused = {"format": "ratpac", "options": {"times": "raw"}}
    assert {*acting, *refused, "units"} == set(ImportSettings.model_fields)
    assert set(UNITS) == set(Units.model_fields)
    usual = content()
    for key, value in [*acting.items(), *(("units", {name: UNITS[name]}) for name in UNITS)]:
        assert content(**{key: value}) != usual, (key, value)
    for key, value in refused.items():
        with pytest.raises(InputError):
            content(**{key: value})


def test_options_for_files_are_refused_where_none_is_read(store, model_path):
    for path in (store.path, model_path):
        with pytest.raises(InputError, match="for files that are imported"):
            rayfree.info(path, first_hits=True)


COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_each_flag_of_a_command_reaches_its_function(name, monkeypatch):
    class Reached(Exception):
        pass

    twin = name.replace("import", "import_")
    signature = inspect.signature(getattr(rayfree, twin))

    def record(*arguments, **options):
        raise Reached(signature.bind(*arguments, **options).arguments)

    monkeypatch.setattr(rayfree, twin, record, raising=False)
    flags = [one for one in COMMANDS[name].params if one.opts[0].startswith("--")]
    words = [f"word{n}" for n in range(len(COMMANDS[name].params) - len(flags))]
    needed = [f"{flag.opts[0]}=1" for flag in flags if flag.required]

    def handed_over(*more):
        error = CliRunner().invoke(app, [name, *words, *needed, *more]).exception
        assert isinstance(error, Reached), error
        return error.args

    for flag in flags:
        value = "a=7" if flag.multiple else "7"
        given = flag.opts[0] if flag.is_flag else f"{flag.opts[0]}={value}"
        assert flag.opts == ["--json"] or handed_over(given) != handed_over(), flag.opts


def test_submit_takes_every_command_that_does_work():
    assert set(COMMANDS) - set(_COMMANDS) == {"submit", "jobs", "logs", "status", "stop", "init"}


def test_a_profile_is_made_under_the_conditions(store, loaded):
    hits = tables_of(store.head(1), store.detector)[0]
    late = hits.assign(time=hits.time + 30 * hits.sensor_id.isin(LATE.sensor_id))
    options = {"profile": True, "points": 3, "sigmas": 1}
    plain = rayfree.scan(hits, 0, loaded, "x", **options)
    corrected = rayfree.scan(late, 0, loaded, "x", set={"reconstruct.conditions": LATE}, **options)
    np.testing.assert_allclose(corrected.learned_total, plain.learned_total, atol=0.05)


@pytest.mark.parametrize(
    "given",
    [["mc"], ["m*"], ["@mc"], ["/mc", "--model=mc"], ["/mc", "--set", "reconstruct.conditions=mc"]],
)
def test_submit_refuses_a_relative_input_at_once(given, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mc").touch()
    with pytest.raises(InputError, match="is a relative path"):
        rayfree.submit(["reconstruct", *given, "--out", "/fits"])
