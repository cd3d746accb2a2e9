"""A user's prior, weighted events, and hits that the model never saw."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import TINY, first, fit, local_model, median_errors, pure_noise, simulated, store_of
from scipy import stats

from rayfree import InputError
from rayfree.analysis.verdict import judge
from rayfree.backends.interface import DATUM, WEIGHT, Blocks, RowSum
from rayfree.backends.kernel import CompiledBackend
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.data.store import EventStore, write_manifest, write_part
from rayfree.inference.goodness import goodness
from rayfree.inference.result_table import ResultTable
from rayfree.io.outputs import claim
from rayfree.likelihood.placement import PlacementSettings
from rayfree.likelihood.prepared import prepare
from rayfree.likelihood.saturation import censored
from rayfree.methods.learned import learned_likelihood
from rayfree.readers.priors import read_flux
from rayfree.stages import weights
from rayfree.stages.weights import weighted
from rayfree.workflows.any_results import loaded_results

pytestmark = pytest.mark.trains


def steep(parameters):
    return parameters["energy"] ** -3.0


def log_shift(rows, usual):
    return np.log(rows.energy / usual.energy)


@pytest.fixture(scope="module")
def some(job):
    return simulated(job, 40, energy=[4, 7], inelasticity=[0.5, 0.9])


@pytest.mark.parametrize("estimator", ["posterior", "mle"])
def test_a_power_law_shifts_ln_e_by_its_slope_times_the_variance(learned, some, estimator):
    samples = {"effective_samples": 1000} if estimator == "posterior" else {}
    usual = fit(learned, some, estimator, **samples)
    variance = (usual.energy_err / usual.energy) ** 2
    rows = fit(learned, some, estimator, spectrum=3, **samples)
    # The simulation's prior is E⁰, and a plain maximum is as under E⁻¹.
    slope = {"posterior": -3, "mle": -2}[estimator]
    assert np.median(log_shift(rows, usual) / variance) == pytest.approx(slope, rel=0.3)


def test_an_index_a_table_and_a_function_agree(learned, some, tmp_path):
    (tmp_path / "flux.csv").write_text("Energy;Flux\n100;0,000001\n0,1;1000\n")
    settings = {"estimator": "posterior", "effective_samples": 500}
    by_index = fit(learned, some, spectrum=3, **settings)
    by_table = fit(learned, some, spectrum=tmp_path / "flux.csv", **settings)
    np.testing.assert_allclose(by_table.energy, by_index.energy, rtol=1e-3)
    assert (
        abs(log_shift(fit(learned, some, prior_function=steep, **settings), by_index).mean())
        < 0.012
    )


@pytest.mark.parametrize("energy", [np.logspace(-1, 9, 101), np.linspace(0, 14, 281)])
def test_rows_far_from_the_events_have_no_say(learned, some, energy):
    table = {"energy": energy, "flux": energy.clip(0.01) ** -3.7}
    rows = fit(learned, some, spectrum=table)
    np.testing.assert_allclose(rows.energy, fit(learned, some, spectrum=3.7).energy, rtol=0.01)


def test_a_spectrum_falls_evenly_to_its_endpoint(learned, some):
    coarse, fine = (
        fit(learned, some, spectrum={"energy": energy, "flux": 12.1 - energy}).energy
        for energy in (np.array([0.9, 3, 6, 12.1]), np.linspace(0.9, 12.1, 400))
    )
    np.testing.assert_allclose(coarse, fine, rtol=0.05)


@pytest.mark.parametrize("estimator", ["mle", "posterior", "fast"])
def test_no_sound_fit_lies_where_the_prior_is_zero(learned, some, estimator):
    table = {"energy": [0.9, 9.99, 10, 12.1], "flux": [0, 0, 1, 1]}
    rows = fit(learned, some, estimator, spectrum=table)
    assert not (rows.status.isin(["ok", "at_limit"]) & (rows.energy < 9.5)).any()


def test_a_flux_may_come_in_bins_of_the_zeniths_cosine(learned, some):
    cosine = np.linspace(0.95, -0.95, 20)
    by_cosine, by_angle = (
        fit(learned, some, zenith_flux=axis | {"flux": 2 + cosine}).zenith
        for axis in ({"cos_zenith": cosine}, {"zenith": np.arccos(cosine)})
    )
    np.testing.assert_allclose(by_cosine, by_angle, atol=1e-3)


def test_a_rare_heavy_weight_counts_in_full(job, detector, tmp_path):
    events = simulated(job, 6000)
    is_rare = np.arange(6000) % 100 == 0
    columns = {"weight": np.where(is_rare, 99.0, 1)}
    store = store_of(replace(events, columns=columns), detector, tmp_path / "events")
    drawn = weighted(store, job.hypothesis, "weight", store.path.parent / "drawn", 0).store
    assert (drawn.head(10**6).columns["weight"] > 1).mean() == pytest.approx(0.5, abs=0.1)


def test_weights_are_surveyed_in_some_parts_and_applied_to_all(
    job, detector, tmp_path, monkeypatch
):
    events = simulated(job, 6000)
    is_down = events.truth["zenith"] < np.pi / 2
    events = replace(events, columns={"weight": np.where(is_down, 3.0, 1)})
    with claim(tmp_path / "events", "event store", {}) as output:
        pieces = enumerate(np.array_split(np.arange(6000), 4))
        receipts = [write_part(output.work, f"{n:05d}", events.take(rows)) for n, rows in pieces]
        write_manifest(output.work, detector, receipts)
    store = EventStore(tmp_path / "events")
    monkeypatch.setattr(weights, "SURVEYED_EVENTS", 2000)
    assert len(weights.surveyed_weights(store, "weight")) == 3000

    drawn = weighted(store, job.hypothesis, "weight", store.path.parent / "drawn", 0).store
    assert len(drawn.parts) == 4
    for part in drawn:
        assert (part.truth["zenith"] < np.pi / 2).mean() == pytest.approx(0.75, abs=0.04)


def test_a_table_in_zenith_keeps_the_posterior_where_there_is_flux(learned, some):
    from_above = {"zenith": [0, 1.5, 1.6, np.pi], "flux": [1, 1, 0, 0]}
    rows = fit(learned, some, estimator="posterior", zenith_flux=from_above)
    assert (rows.zenith_q84 < 1.65).mean() > 0.95 and (rows.true_zenith > 1.65).mean() > 0.3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"spectrum": {"energy": [5, 6], "flux": [1, 1]}}, "should cover"),
        ({"spectrum": {"energy": [0.1, 99], "flux": [1, -1]}}, "negative flux"),
        ({"zenith_flux": {"zenith": [0, 180], "flux": [1, 1]}}, "radians"),
        ({"prior_function": "numpy:no_such"}, "cannot be loaded"),
    ],
)
def test_a_prior_that_cannot_serve_is_refused(learned, some, settings, cause):
    with pytest.raises(InputError, match=cause):
        fit(learned, first(some, 1), estimator="posterior", **settings)


def test_weights_become_a_prior_in_energy_and_a_new_draw_of_the_rest(job, detector, tmp_path):
    events = simulated(job, 6000)
    of_energy = events.truth["energy"] ** -3
    is_down = events.truth["zenith"] < np.pi / 2
    columns = {"plain": of_energy, "tilted": of_energy * np.where(is_down, 3, 1)}
    store = store_of(replace(events, columns=columns), detector, tmp_path / "events")
    same, curve = weighted(store, job.hypothesis, "plain", store.path.parent / "unused", 0)
    assert same is store and np.polyfit(curve.knots, curve.values, 1)[0] == pytest.approx(
        -3, abs=0.05
    )
    drawn = weighted(store, job.hypothesis, "tilted", store.path.parent / "drawn", 0).store.head(
        10**6
    )
    assert (drawn.truth["zenith"] < np.pi / 2).mean() == pytest.approx(0.75, abs=0.02)
    assert np.median(drawn.truth["energy"]) == pytest.approx(
        np.median(events.truth["energy"]), rel=0.05
    )

    short = {"train": TINY["train"] | {"weights": "Tilted"}}
    model = local_model(load_job(short), store, tmp_path / "model")
    assert model.metadata.weight_by_energy and model.metadata.store_fingerprint == store.fingerprint
    with pytest.raises(InputError, match='no column of numbers "tilt"'):
        local_model(load_job(short, {"train.weights": "tilt"}), store, tmp_path / "other")


def test_the_verdict_honours_weights(exact, events):
    rows = fit(exact, first(events, 150), estimator="posterior")
    rows["weight"] = 1.0 * (rows.energy_rank > 0.84)
    results = loaded_results(rows, "rows")
    assert judge(results).coverage["energy"]["68%"] > 0.55
    assert judge(results.weighted_by("weight")).coverage["energy"]["68%"] == 0


def test_a_hot_sensor_is_left_out_and_no_sound_one_is(learned, job):
    events = simulated(job, 150, energy=[4, 8])
    noise = pure_noise(150, 10, 1, 300)
    with_hot = Events.overlaid([events, replace(noise, sensor=noise.sensor + 40)])
    usual = fit(learned, events)
    robust, plain = (fit(learned, with_hot, goodness=flag) for flag in (True, False))
    assert usual.hot_sensors.mean() < 0.02 and robust.hot_sensors.mean() > 0.75
    assert abs(log_shift(robust, usual).median()) < 0.01 and log_shift(plain, usual).median() > 0.06

    # The p-value is that of the whole event.
    prepared = prepare(with_hot, learned)
    states = job.hypothesis.later(job.hypothesis.states(plain), -prepared.time_zero)
    of_whole = goodness(learned, prepared.events, states)[0]["p_value"]
    np.testing.assert_allclose(robust.p_value, of_whole, rtol=1e-2)


def test_a_saturated_sensor_s_term_is_the_poisson_tail():
    of_charge = CompiledBackend(
        RowSum(lambda xp, net, state, row: state[0] + 0 * row.x, 1, poisson=True)
    )
    rows = np.zeros((1, 9), np.float32)
    rows[:, [DATUM, WEIGHT]] = 5, 1
    means = np.array([2.0, 5, 12, 100])
    nll = censored(CompiledBackend, of_charge).sums(
        Blocks.of(rows, np.ones(1, int)), np.zeros(4, int), np.log(means)[:, None]
    )
    np.testing.assert_allclose(np.exp(-nll), stats.poisson.sf(4, means), atol=0.005)


def test_a_stated_saturation_mends_the_energy(learned, job):
    events = simulated(job, 200, energy=[6, 10]).sorted()
    lit, place = events.by_sensor()
    clipped = replace(events, charge=events.charge * np.minimum(2 / lit.charge, 1)[place])
    usual = fit(learned, events)
    saturating = learned_likelihood(learned.model, settings=PlacementSettings(saturation=2))
    plain = fit(learned, clipped)
    stated = fit(saturating, clipped)
    assert log_shift(plain, usual).median() < -0.1 and abs(log_shift(stated, usual).median()) < 0.04
    assert median_errors(stated)[0] < median_errors(plain)[0]


def test_a_spreadsheet_s_error_in_the_first_cell_is_no_comment(tmp_path):
    (tmp_path / "flux.csv").write_text("energy,flux\n# a comment\n#DIV/0!,5\n1,2\n9,1\n")
    with pytest.raises(InputError, match="line 3"):
        read_flux(tmp_path / "flux.csv", "energy")


def test_a_second_fit_that_fails_is_not_reported_as_sound(events):
    table = ResultTable(first(events, 3), ["x"], [])
    table.fill(np.arange(3), np.array(["ok", "poor_fit", "ok"], object), {"x": np.zeros(3)})
    second = np.array(["not_converged", "ok", "at_limit"], object)
    table.refill(np.arange(3), second, {"x": np.ones(3)})
    assert table.to_arrow()["status"].to_pylist() == ["not_converged", "poor_fit", "at_limit"]
