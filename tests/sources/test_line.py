"""Muons that cross a detector of strings: their truth, their fit, their losses and their sky
map."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import EarthLocation
from astropy.table import Table
from astropy.time import Time
from helpers import (
    angle_to_truth,
    assert_library_is_the_likelihood,
    assert_same_sums,
    command,
    first,
    fit,
    local_model,
    simulated,
    store_of,
    tables_of,
)
from hypothesis import given
from hypothesis import strategies as st

import rayfree
from rayfree import InputError
from rayfree.analysis import sky
from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.methods.learned import learned_likelihood
from rayfree.methods.rates.losses import LOSSES
from rayfree.model.folder import Model
from rayfree.parameters.angles import travel_direction
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.readers.exclusions import read_exclusions
from rayfree.simulators.generator import Generator
from rayfree.sources.line import MUON_SPEED
from rayfree.training.lines import resolved_hypothesis

RADIUS = 220
TELESCOPE = {
    "detector": {
        "layout": "strings",
        "strings": 20,
        "string_spacing": 28,
        "count": 14,
        "spacing": 18,
    },
    "hypothesis": {"source": "line", "source_options": {"radius": RADIUS}},
    "simulate": {
        "source": {
            "size": [90, 90, 90],
            "energy": [300, 10_000],
            "spectrum": "log_uniform",
            "hits": [100, 30_000],
        },
        "light": {
            "jitter": 2,
            "scattering_length": 500,
            "absorption_length": 30,
            "sensor_radius": 0.35,
        },
        "readout": {"noise_rate": 2000, "merge": 5},
    },
}
DETECTOR = load_job(TELESCOPE).build_detector()
TRAIN = {
    "epochs": 1,
    "steps_per_epoch": 700,
    "batch_size": 2048,
    "hitnet": {"depth": 2, "width": 32},
    "features": {"absolute": False},
}


def moved(truth, ahead):
    """The same lines, each given by another of its points."""
    travel = travel_direction(truth["azimuth"], truth["zenith"])
    place = {axis: truth[axis] + ahead * travel[..., n] for n, axis in enumerate("xyz")}
    return truth | place | {"t": truth["t"] + ahead / MUON_SPEED}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With a model whose job does not name the source, of muons given where they enter."""
    folder = tmp_path_factory.mktemp("muons")
    events = simulated(TELESCOPE, 1500, seed=0)
    store = store_of(replace(events, truth=moved(events.truth, -300)), DETECTOR, folder / "events")
    local_model(load_job({"train": TRAIN}), store, folder / "model")
    store_of(simulated(TELESCOPE, 100), DETECTOR, folder / "test")
    return folder


@pytest.fixture(scope="module")
def likelihood(folder):
    return learned_likelihood(Model.load(folder / "model"))


@pytest.fixture(scope="module")
def muons():
    return simulated(TELESCOPE, 100)


@given(st.floats(-2000, 2000), st.floats(0, 6.28), st.floats(0, 3.14))
def test_any_point_of_the_line_gives_the_closest_approach(ahead, azimuth, zenith):
    line = Hypothesis(source="line", source_options={"centre": [10, 20, 30]})
    truth = {
        "x": 50.0,
        "y": -40.0,
        "z": 5.0,
        "t": 7.0,
        "azimuth": azimuth,
        "zenith": zenith,
        "energy": 1e3,
    }
    truth = {name: np.array([value]) for name, value in truth.items()}
    here, there = (line.truth_of(one, {}) for one in (truth, moved(truth, ahead)))
    np.testing.assert_allclose(line.states(here), line.states(there), atol=1e-6)
    from_centre = [here[axis][0] - middle for axis, middle in zip("xyz", (10, 20, 30), strict=True)]
    assert from_centre @ travel_direction(azimuth, zenith) == pytest.approx(0, abs=1e-6)


def test_the_simulated_muons_lose_what_the_law_says_and_in_bursts():
    def hits(**options):
        job = load_job(TELESCOPE, {"hypothesis.source_options": {"radius": RADIUS, **options}})
        generator = Generator(job.simulate, DETECTOR, job.hypothesis)
        state = job.hypothesis.states(
            {"x": 9, "y": 9, "z": 0, "t": 0, "azimuth": 1, "zenith": 1, "energy": 1000}
        )
        return generator.light(state.repeat(1500, axis=0), 1e6, np.random.default_rng(0)).n_hits

    steady = hits(radiative_loss=1e-12)
    assert steady.var() == pytest.approx(steady.mean(), rel=0.2)
    radiating = hits()
    # b·E is 0.36 GeV/m at the vertex.
    assert radiating.mean() / steady.mean() == pytest.approx(1 + 0.36 * 12819 / 2451, rel=0.15)
    assert radiating.max() > 5 * np.median(radiating)


def test_cascades_without_an_inelasticity_are_not_taken_for_lines(tmp_path):
    point = {
        "hypothesis": {"source": "point"},
        "detector": TELESCOPE["detector"],
        "simulate": TELESCOPE["simulate"],
    }
    store = store_of(simulated(point, 100, energy=[50, 100]), DETECTOR, tmp_path / "events")
    assert resolved_hypothesis(store, Hypothesis()) == (Hypothesis(), "")


@pytest.mark.trains
def test_the_line_is_seen_with_no_setting(folder):
    (choice,) = (
        one
        for one in rayfree.info(folder / "model")["choices"]
        if one["name"] == "hypothesis.source"
    )
    assert choice["value"] == "line" and "prompt light" in choice["why"]


@pytest.mark.trains
@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_fits_find_the_line_and_its_energy(likelihood, muons, estimator):
    rows = fit(likelihood, muons, estimator=estimator)
    degrees = np.degrees(angle_to_truth(rows))
    assert np.median(degrees) < 1.2 and np.quantile(degrees, 0.8) < 3
    assert np.median(np.sqrt(sum((rows[a] - rows[f"true_{a}"]) ** 2 for a in "xyz"))) < 3
    assert np.corrcoef(np.log(rows.energy), np.log(rows.true_energy))[0, 1] > 0.75
    assert rows.status.isin(["ok", "at_limit"]).mean() > 0.9


@pytest.mark.trains
def test_the_light_is_the_same_wherever_the_vertex_slides(folder):
    nll = rayfree.likelihood_of(folder / "test", 3, folder / "model")
    here, there = (nll.named_terms(moved(nll.best, ahead)) for ahead in (0, 30))
    assert there["hit"] + there["charge"] == pytest.approx(here["hit"] + here["charge"], abs=0.02)
    assert there["anchor"] > 50
    start = np.array(list(moved(nll.best, 3).values()))
    step = np.diag([0.05, 0.05, 0.05, 0.1, 5e-4, 5e-4, 0.02 * start[-1]])
    by_differences = (nll(start + step) - nll(start - step)) / 2
    np.testing.assert_allclose(nll.gradient(start) @ step, by_differences, rtol=0.1, atol=5e-3)


@pytest.mark.trains
def test_the_kernel_and_torch_agree(folder, likelihood, muons):
    by_torch = learned_likelihood(likelihood.model, backend=TorchBackend)
    assert_same_sums(likelihood, by_torch, first(muons, 5).with_truth(likelihood.hypothesis))


@pytest.mark.trains
def test_a_burst_shows_in_the_losses_and_leaves_the_direction(likelihood):
    steady = load_job(TELESCOPE, {"hypothesis.source_options.radiative_loss": 1e-12})
    muons = simulated(steady, 30, energy=[1000, 1000], size=[40, 40, 40])
    point = Hypothesis(source="point")
    at_burst = point.states(moved(muons.truth, 50) | {"energy": np.full(30, 1000.0)})
    bursts = Generator(steady.simulate, DETECTOR, point).light(
        at_burst, 1e6, np.random.default_rng(0)
    )
    plain, rows = (fit(likelihood, events) for events in (muons, Events.overlaid([muons, bursts])))
    largest = rows.loss_start + rows.loss_step * (
        rows[list(LOSSES)].to_numpy().argmax(axis=1) + 0.5
    )
    assert np.median(abs(largest - 50)) < 25
    assert 500 < np.median(rows.deposited_energy - plain.deposited_energy) < 2000
    assert np.degrees(np.median(angle_to_truth(rows))) < 2


@pytest.mark.trains
def test_exclusions_leave_out_sensors_of_single_events(folder, tmp_path):
    model = rayfree.load_model(folder / "model")
    hits = rayfree.open_events(folder / "test").head(3).hits()
    brightest = hits[hits.event_id == 1].groupby("sensor_id").charge.sum().idxmax()
    (tmp_path / "out.csv").write_text(f"Event ID;Sensor ID;Start;End\n1;{brightest};;\n")
    rows = model.fit(hits, exclusions=tmp_path / "out.csv")
    whole = model.fit(hits)
    without = model.fit(hits[hits.event_id == 1], sensors_off=[int(brightest)])
    assert rows.excluded_sensors.tolist() == [0, 1, 0]
    assert (rows.nll != whole.nll).tolist() == [False, True, False]
    assert rows.zenith[1] == pytest.approx(without.zenith[0], abs=0.05 * without.zenith_err[0])
    faults = {
        "sensor_id": ([10**6], "not in the events' detector"),
        "start": ([None], "neither"),
        "sensor": ([1], "no column"),
    }
    for column, (values, cause) in faults.items():
        with pytest.raises(InputError, match=cause):
            model.fit(hits, exclusions={"event_id": [1], column: values})


@pytest.mark.trains
def test_the_report_the_display_and_the_forecast_know_lines(folder, likelihood, muons, tmp_path):
    rows = fit(likelihood, muons)
    assert "Losses along the line" in rayfree.report(rows, tmp_path / "page.html").read_text()
    figure = rayfree.display(folder / "test", 0, model=folder / "model")
    ends = np.array(figure.axes[0].lines[0].get_data_3d()).T
    centre = likelihood.hypothesis.light_source.crossing()
    np.testing.assert_allclose(np.linalg.norm(ends - centre.centre, axis=1), centre.radius)
    expected = rayfree.forecast(folder / "model", events=200)["direction_error"]
    assert 0.4 < expected / np.median(angle_to_truth(rows)) < 2
    assert_library_is_the_likelihood(folder / "model", first(muons, 3), tmp_path)


@pytest.mark.trains
def test_a_sky_map_tiles_the_sky_and_agrees_with_the_cone(folder, tmp_path):
    figures = rayfree.skymap(folder / "test", 4, folder / "model", tmp_path / "map.fits")
    pixels = Table.read(tmp_path / "map.fits")
    order = np.log2(np.asarray(pixels["UNIQ"]) // 4).astype(int) // 2
    area = np.pi / 3 / 4.0**order
    assert pixels.meta["ORDERING"] == "NUNIQ" and (tmp_path / "map.png").exists()
    assert area.sum() == pytest.approx(4 * np.pi) and area @ pixels["PROBDENSITY"] == pytest.approx(
        1
    )
    assert 0.4 < figures["area_90"] / (np.pi * figures["direction_r90"] ** 2) < 1.2
    assert 2.5 < figures["area_90"] / figures["area_50"] < 6

    site = ["--site", "-90, 0", "--time", "2024-03-01 12:00:00Z", "--out", tmp_path / "pole.fits"]
    done = command("skymap", folder / "test", "--event", 4, "--model", folder / "model", *site)
    assert (
        "equatorial" in done.stdout and Table.read(tmp_path / "pole.fits").meta["COORDSYS"] == "C"
    )
    # At the South Pole, the declination is minus the elevation.
    assert float(done.stdout.split(",")[1].split()[0]) == pytest.approx(
        -figures["latitude"], abs=0.3
    )
    assert pixels.meta["COORDSYS"] == "LOCAL"
    pole = EarthLocation.from_geodetic(0, -90, 2835)
    atomic = Time("2024-03-01T12:00:37", scale="tai")
    rayfree.skymap(
        folder / "test", 4, folder / "model", tmp_path / "t.fits", site=pole, time=atomic
    )
    assert Table.read(tmp_path / "t.fits").meta["DATE-OBS"].startswith("2024-03-01T12:00:00")
    with pytest.raises(InputError, match="third number"):
        rayfree.skymap(folder / "test", 4, folder / "model", site="1,2,150", time=atomic)
    for options, cause in {"site": "both `site` and `time`", "time": "both"}.items():
        with pytest.raises(InputError, match=cause):
            rayfree.skymap(folder / "test", 4, folder / "model", **{options: "1,2"})
    with pytest.raises(InputError, match="`time` is 'noon'"):
        rayfree.skymap(folder / "test", 4, folder / "model", site="1,2", time="noon")


def test_a_gaussian_s_regions_have_their_known_areas():
    sigma = np.radians(0.5)
    samples = np.array([1.0, 0, 0]) + sigma * np.random.default_rng(0).normal(size=(4000, 3))
    samples /= np.linalg.norm(samples, axis=1, keepdims=True)
    sky_map = sky.SkyMap.of(samples, np.full(4000, 1 / 4000))
    for level in (0.5, 0.9):
        assert sky_map.area(level) == pytest.approx(
            -2 * np.pi * 0.5**2 * np.log(1 - level), rel=0.15
        )


def test_the_zenith_and_the_east_lie_where_the_sidereal_time_says():
    """At J2000, Greenwich's sidereal time is 280.46°."""
    up_and_east = np.array([[0, 0, 1.0], [1.0, 0, 0]])
    vectors = sky.equatorial(up_and_east, sky.Site(40, 15), Time("2000-01-01T12:00:00"))
    np.testing.assert_allclose(sky.angles_of(vectors), [[295.46, 25.46], [40, 0]], atol=0.02)


@pytest.mark.trains
def test_one_model_tells_cascades_from_muons_that_cross_start_or_stop(tmp_path):
    parameters = [
        "x",
        "y",
        "z",
        "t",
        "azimuth",
        "zenith",
        "energy",
        "inelasticity",
        "enters",
        "length",
    ]
    hypothesis = {
        "source": ["point", "line"],
        "source_options": {"line": {"radius": RADIUS}},
        "parameters": parameters,
    }
    kinds = {  # inelasticity, enters, length and energy
        "cascade": (1, 0, 0, [100, 400]),
        "crossing": (0, 1, 1e4, [300, 1000]),
        "starting": ([0.1, 0.3], 0, 1e4, [300, 1000]),
        "stopping": (0, 1, [-30, 30], [300, 1000]),
    }

    def made(count, seed):
        batches = []
        for name, (share, enters, length, energy) in kinds.items():
            job = TELESCOPE | {"hypothesis": hypothesis}
            ranges = {"enters": enters, "length": length}
            events = simulated(
                job, count, seed, inelasticity=share, ranges=ranges, energy=energy, size=[50] * 3
            )
            batches.append(replace(events, columns={"kind": np.full(count, name)}))
        return replace(Events.join(batches), event_id=np.arange(4 * count))

    classes = {"classes": {"column": "kind", "names": list(kinds)}}
    job = load_job({"hypothesis": hypothesis | classes, "train": TRAIN})
    model = local_model(
        job, store_of(made(450, 0), DETECTOR, tmp_path / "events"), tmp_path / "model"
    )
    rows = fit(learned_likelihood(model), made(15, 1), goodness=False)
    assert (rows.kind == rows.true_kind).groupby(rows.true_kind).mean().min() >= 0.7
    muons = rows[rows.true_kind > 0]
    assert np.degrees(np.median(angle_to_truth(muons))) < 3
    stopping = rows[rows.true_kind == 3]
    assert np.median(abs(stopping.stopping_length - stopping.true_length)) < 18  # one spacing


def test_exclusions_may_end_on_an_empty_cell_with_no_newline(tmp_path):
    (tmp_path / "out.csv").write_text("event_id,sensor_id,start,end\n7,3,,\n7,4,1,2\n9,,5,")
    assert read_exclusions(tmp_path / "out.csv", DETECTOR).gaps["end"].tolist() == [
        np.inf,
        2,
        np.inf,
    ]


def along_the_line(events):
    """Each hit's place ahead of its muon's vertex, in m."""
    truth = events.truth
    vertex = np.column_stack([truth[axis] for axis in "xyz"])
    travel = travel_direction(truth["azimuth"], truth["zenith"])
    return ((DETECTOR.position[events.sensor] - vertex[events.owner]) * travel[events.owner]).sum(1)


@pytest.mark.trains
@pytest.mark.parametrize(("end", "side"), [("t_start", 1), ("t_stop", -1)])
def test_a_muon_may_start_or_stop_though_none_did_in_training(likelihood, end, side):
    muons = simulated(TELESCOPE, 60, size=[40] * 3, energy=[1000, 3000])
    short = muons.keep_hits(side * along_the_line(muons) > 0)
    rows = fit(likelihood, short, "posterior")
    assert np.nanmedian(abs(rows[end] - rows.true_t)) * MUON_SPEED < 30
    assert rows[end].notna().mean() > 0.8 > 0.3 > fit(likelihood, muons)[end].notna().mean()
    assert np.mean(angle_to_truth(rows) < rows.direction_r90) > 0.7
    assert np.degrees(np.median(angle_to_truth(rows))) < 3


@pytest.mark.trains
def test_a_line_may_pass_beyond_those_of_the_training(likelihood):
    muons = simulated(TELESCOPE, 300, size=[170] * 3, energy=[3000, 10_000])
    outer = muons.take(np.linalg.norm([muons.truth[axis] for axis in "xyz"], axis=0) > 115)
    rows = fit(likelihood, first(outer, 40))
    assert np.degrees(np.median(angle_to_truth(rows))) < 2
    assert rows.status.isin(["ok", "at_limit"]).mean() > 0.8


@pytest.mark.trains
def test_a_portable_model_serves_any_frame(likelihood, muons):
    shift = np.array([450.0, 570, 110])
    there = replace(DETECTOR, position=DETECTOR.position + shift)
    metadata = likelihood.model.metadata
    assert metadata.portable
    here = fit(likelihood, first(muons, 30))
    rows = fit(learned_likelihood(likelihood.model, there), replace(first(muons, 30), truth={}))
    assert np.median(abs(rows.zenith - here.zenith) / here.zenith_err) < 0.1
    assert np.median(abs(rows[["x", "y", "z"]] - shift - here[["x", "y", "z"]])) < 0.3


@pytest.mark.trains
def test_dead_sensors_and_the_noise_are_taken_from_the_sample(folder, capsys):
    model = rayfree.load_model(folder / "model")
    muons = simulated(load_job(TELESCOPE, {"simulate.readout.noise_rate": 20_000}), 150)
    hits = tables_of(muons, DETECTOR)[0]
    dead = [*range(14, 28), 77]  # the second string, and one more
    rows = model.fit(hits[~hits.sensor_id.isin(dead)])
    said = capsys.readouterr().err
    assert "(15 in all) had no hit" in said and "1 whole string" in said
    (noise,) = (one for one in rows.attrs["choices"] if "overall_noise" in one)
    trained = learned_likelihood(Model.load(folder / "model")).sensors.noise.mean()
    assert float(noise.split()[2]) * trained == pytest.approx(20_000 * 4e-6, rel=0.15)
    as_trained = model.fit(tables_of(simulated(TELESCOPE, 150), DETECTOR)[0]).attrs["choices"]
    assert not any("sensors_off" in one or "overall_noise" in one for one in as_trained)


@pytest.mark.trains
def test_a_pointing_error_widens_cones_and_maps(folder, likelihood, muons):
    plain, wide = (fit(likelihood, first(muons, 5), pointing_error=error) for error in (0, 2))
    added = np.degrees(np.sqrt(wide.direction_r68**2 - plain.direction_r68**2))
    np.testing.assert_allclose(added, 2 * np.sqrt(-2 * np.log(0.32)))
    np.testing.assert_allclose(np.degrees(np.sqrt(wide.zenith_err**2 - plain.zenith_err**2)), 2)
    figures = rayfree.skymap(
        folder / "test", 4, folder / "model", set={"reconstruct.pointing_error": 8}
    )
    assert figures["area_90"] == pytest.approx(2 * np.pi * 8**2 * np.log(10), rel=0.2)


@pytest.mark.trains
@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_a_muon_beyond_the_trained_energies_gets_a_limit(likelihood, estimator):
    muons = simulated(TELESCOPE, 8, energy=[3e5, 3e5], hits=[100, 1e6])
    rows = fit(likelihood, muons, estimator)
    assert (rows.energy_beyond == 1).all() and (rows.status == "outside_training").all()
    assert (rows.energy_q95 == np.inf).all() and rows.energy_q05.between(1e3, 3e5).all()
