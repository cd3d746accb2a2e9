from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import angle_to_truth, first, fit, median_errors
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit

from rayfree import InputError
from rayfree.analysis.results import robust_width
from rayfree.backends.interface import DATUM, Blocks
from rayfree.config.loading import load_job
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.inference.fitter import Fitter
from rayfree.inference.function import EventLikelihood
from rayfree.inference.settings import FitSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.parameters.angles import came_from_angles, travel_direction
from rayfree.readers.truth import STANDARD
from rayfree.simulators.generator import Generator

FITTED = [*STANDARD, "nll"]
TRACK = {
    "x": 0,
    "y": 0,
    "z": 0,
    "t": 0,
    "azimuth": 1,
    "zenith": 1,
    "energy": 3,
    "inelasticity": 0.4,
}


@pytest.fixture(scope="module")
def rows(learned, events):
    return fit(learned, events)


@given(st.floats(0, 6.28), st.floats(0.01, 3.13))
def test_angles_survive_the_trip_through_a_vector(azimuth, zenith):
    np.testing.assert_allclose(
        came_from_angles(travel_direction(azimuth, zenith)), (azimuth, zenith), atol=1e-9
    )


def test_a_particle_from_above_travels_down():
    np.testing.assert_allclose(travel_direction(0, 0), [0, 0, -1])


def test_fits_converge_and_their_errors_hold(learned, events, rows):
    assert rows.status.isin(["ok", "at_limit"]).mean() >= 0.98
    raw = fit(learned, events, widen=False)  # no interval reaches outside
    for name in ("t", "energy"):
        assert 0.8 < robust_width((raw[name] - raw[f"true_{name}"]) / raw[f"{name}_err"]) < 1.25
        is_held = rows[f"true_{name}"].between(rows[f"{name}_q16"], rows[f"{name}_q84"])
        assert 0.58 < is_held.mean() < 0.79  # as for pulls of those widths


def test_the_fit_never_sees_the_truth(learned, events, rows):
    blind = fit(learned, replace(first(events, 40), truth={}))
    pd.testing.assert_frame_equal(blind[FITTED], rows[FITTED][:40])
    assert "true_nll" not in blind


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
@pytest.mark.parametrize("shift", [1e3, 1e9])
def test_a_shift_of_the_clock_moves_only_the_time(learned, events, shift, estimator):
    some = first(events, 60 if estimator == "mle" else 6)
    before, after = (
        fit(learned, replace(some, time=some.time + s), estimator=estimator) for s in (0, shift)
    )
    after["t"] -= shift
    for name in STANDARD:
        assert (abs(after[name] - before[name]) < 0.01 * before[f"{name}_err"]).all()


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_a_result_does_not_depend_on_its_neighbours(learned, events, estimator):
    count = 300 if estimator == "mle" else 12
    together = fit(learned, first(events, count), estimator=estimator)
    picked = np.random.default_rng(0).permutation(count)[: count // 4]
    apart = fit(learned, replace(events.take(picked), event_id=picked + 1000), estimator=estimator)
    np.testing.assert_allclose(apart[FITTED], together[FITTED].iloc[picked], rtol=1e-9)


def test_order_ids_and_pulse_splitting_do_not_matter(model, learned, events):
    rng = np.random.default_rng(0)
    some = first(events, 30)
    pulses = replace(some, charge=3 * some.charge)
    hits = rng.permutation(np.repeat(np.arange(len(some.time)), 3))
    hits = hits[np.argsort(some.owner[hits], kind="stable")]
    order = rng.permutation(162)
    detector = Detector.of(model.detector.position[order], ids=rng.permutation(5000)[:162])
    sensor = np.argsort(order)[some.sensor[hits]].astype(np.int32)
    split = Events(some.event_id, 3 * some.offsets, sensor, some.time[hits], some.charge[hits])
    np.testing.assert_allclose(
        fit(learned_likelihood(model, detector), split)[FITTED], fit(learned, pulses)[FITTED]
    )


def test_direction_is_as_good_at_the_poles_and_the_seam(job, learned, detector):
    generator = Generator(job.simulate, detector, job.hypothesis)
    medians = []
    for azimuth, zenith in [(1, 1), (0, 0), (0, np.pi), (0, np.pi / 2)]:
        values = TRACK | {"azimuth": azimuth, "zenith": zenith, "energy": 4, "inelasticity": 0.15}
        values |= dict(zip("xyz", -7.5 * travel_direction(azimuth, zenith), strict=True))
        events = generator.at(
            np.repeat(job.hypothesis.states(values), 200, axis=0), np.random.default_rng(0)
        )
        medians.append(np.median(angle_to_truth(fit(learned, events))))
    assert max(medians) < 1.3 * medians[0] < 0.6


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_no_event_stops_a_run(learned, estimator):
    nan = np.nan
    inf = np.inf
    cases = [
        ([], [], "too_few_hits"),
        ([5], [1], "too_few_hits"),
        ([5, 6], [1, 1], "too_few_hits"),
        ([1, 2, 3, 4], [0.5, 0.5, 0.5, 0], "too_few_hits"),
        ([1, nan, 3], [1, 1, 1], "bad_input"),
        ([1, 2, inf], [1, 1, 1], "bad_input"),
        ([1, 2, 1e300], [1, 1, 1], "bad_input"),
        ([1, 2, 3], [1, nan, 9], "bad_input"),
        ([1, 2, 3], [9, -1, 9], "bad_input"),
        ([1] * 11, [1] * 11, "too_many_hits"),
        ([7], [5], "fitted"),
        ([0, 1e8, 2e8], [1, 1, 1], "too_few_hits"),  # two of the three are too far in time to count
        ([1, 2, 3], [1e30, 1, 1], "doubtful"),
    ]
    time, charge = (np.concatenate([case[n] for case in cases]) for n in (0, 1))
    offsets = offsets_of(np.array([len(case[0]) for case in cases]))
    events = Events(
        np.arange(len(cases)),
        offsets,
        np.arange(len(time), dtype=np.int32),
        time,
        charge.astype("f4"),
    )
    rows = fit(learned, events, max_hits=10, estimator=estimator)
    for row, (*_, status) in zip(rows.itertuples(), cases, strict=True):
        # Five photons at once put the vertex near their sensor, and before them.
        if status == "fitted":
            assert row.t < 7 and np.isfinite(row.x_err)
            # A source just outside that sensor would do as well.
            assert row.status in ("ok", "at_limit", "outside_training")
        elif status == "doubtful":
            assert row.status in ("at_limit", "not_converged", "not_mixed")
        else:
            assert row.status == status and np.isnan(row.x)
    assert (
        fit(learned, first(events, 2), estimator=estimator).columns.tolist()
        == rows.columns.tolist()
    )


def test_a_fit_that_ran_out_of_steps_or_never_moved_is_not_ok(model, learned, events):
    assert (fit(learned, first(events, 20), max_steps=0).status == "not_converged").all()
    flat = replace(model, weights={name: 0 * weights for name, weights in model.weights.items()})
    assert (fit(learned_likelihood(flat), first(events, 20)).status == "not_converged").all()


def test_a_fit_on_a_wall_is_flagged_and_has_no_tiny_error(rows, job):
    states = job.hypothesis.states(rows)
    radius = np.linalg.norm([states[:, :3], job.hypothesis.far_ends(states)], axis=2).max(axis=0)
    on_wall = (radius > 9.998) | (rows.inelasticity < 1e-4) | (rows.inelasticity > 1 - 1e-4)
    assert on_wall.sum() > 30 and radius.max() < 10.02
    assert rows.status[on_wall].isin(["at_limit", "outside_training"]).all()
    assert rows.inelasticity_err[on_wall].min() > 0.005 and rows.x_err[on_wall].min() > 0.02


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
@pytest.mark.parametrize(
    "names", [["inelasticity"], ["zenith"], ["azimuth"], ["t", "x"], STANDARD[:-1], STANDARD]
)
def test_parameters_can_be_held(job, exact, detector, names, estimator):
    generator = Generator(job.simulate, detector, job.hypothesis)
    events = generator.at(
        np.repeat(job.hypothesis.states(TRACK), 12, axis=0), np.random.default_rng(0)
    )
    rows = fit(
        exact,
        events,
        fix={name: TRACK[name] for name in names},
        estimator=estimator,
        effective_samples=60,
    )
    assert rows.status.isin(["ok", "at_limit"]).all()
    for name in STANDARD:
        assert (rows[name] == TRACK[name]).all() == (name in names)
        assert (rows[f"{name}_err"] < 1e-9).all() == (name in names)
    if estimator == "mle":
        assert (rows.nll <= rows.true_nll + 1e-6).mean() > 0.9


def test_a_cascade_only_fit_is_not_at_a_limit(learned, events):
    rows = fit(learned, first(events, 50), fix={"inelasticity": 1})
    assert (rows.inelasticity == 1).all() and (rows.status == "ok").mean() > 0.7


@pytest.mark.parametrize(
    ("fix", "cause"),
    [
        ({"enrgy": 1}, 'Did you mean "energy"'),
        ({"energy": 500}, "cannot be 500: .* to 12"),
        ({"inelasticity": 1.001}, "cannot be"),
    ],
)
def test_a_bad_fix_is_refused(learned, events, fix, cause):
    with pytest.raises(InputError, match=cause):
        fit(learned, events, fix=fix)


def test_sensors_that_are_off_are_not_taken_for_dark(model, learned, events):
    off = np.flatnonzero(model.detector.position[:, 2] > 3)
    cut = events.keep_hits(~np.isin(events.sensor, off))
    told = fit(learned_likelihood(model, model.detector.without(off.tolist())), first(events, 200))
    untold = fit(learned, first(cut, 200))
    assert abs((told.z - told.true_z).median()) < 0.3 and (untold.z - untold.true_z).median() < -1


def test_hits_far_in_time_do_not_pull(learned, events, rows):
    some = first(events, 100)
    stray = np.zeros(len(some.time), bool)
    stray[some.offsets[:-1]] = True
    # Within the model's time span a hit still counts as charge; beyond it, not at all.
    shifts = (1e3, 2e3, 1e4, 1e6)
    fits = [fit(learned, replace(some, time=some.time - shift * stray)) for shift in shifts]
    for early, earlier in (fits[:2], fits[2:]):
        np.testing.assert_allclose(early[FITTED], earlier[FITTED], atol=1e-6)
        assert (median_errors(early) < 1.15 * median_errors(rows[:100])).all()


@pytest.mark.parametrize("away", [-3e4, 3e4])
def test_hits_that_no_training_event_could_hold_are_counted_and_do_not_pull(learned, events, away):
    plain = first(events.take(events.n_hits > 10), 20)
    ends = np.repeat(plain.offsets[1:], 2)
    stray = {"sensor": np.arange(len(ends)), "time": away, "charge": 1}
    hits = {name: np.insert(getattr(plain, name), ends, values) for name, values in stray.items()}
    before = fit(learned, plain)
    after = fit(learned, replace(plain, offsets=plain.offsets + 2 * np.arange(21), **hits))
    assert (after.far_hits == before.far_hits + 2).all()
    np.testing.assert_array_equal(after[list(STANDARD)], before[list(STANDARD)])


def test_an_event_of_100_000_hits_is_fitted(job, detector, exact):
    bright = load_job(job, {"simulate.light.efficiency": 1000})
    events = Generator(bright.simulate, detector, job.hypothesis).at(
        job.hypothesis.states(TRACK), np.random.default_rng(0)
    )
    row = fit(type(exact)(bright.simulate, detector, job.hypothesis), events).iloc[0]
    assert row.n_hits > 100_000 and row.status == "ok" and abs(row.x) < 4 * row.x_err < 0.2


@pytest.mark.parametrize("which", ["learned", "exact"])
def test_iminuit_finds_our_minimum(request, events, which):
    likelihood = request.getfixturevalue(which)
    rows = fit(likelihood, first(events, 40))
    row = rows[rows.status == "ok"].sort_values("zenith_err").iloc[0]
    function = EventLikelihood(
        Fitter(likelihood, FitSettings(estimator="mle")), events.take(np.array([row.name]))
    )
    minuit = Minuit(
        function,
        **{name: row[name] + 0.3 * row[f"{name}_err"] for name in STANDARD},
        grad=function.gradient,
    )
    minuit.errors = [row[f"{name}_err"] for name in STANDARD]
    minuit.precision = 1e-7
    minuit.migrad()
    assert minuit.fval == pytest.approx(row.nll, abs=0.05) and function.inside(function.best)
    point = np.array(minuit.values) + 0.01
    errors = np.diag(row[[f"{name}_err" for name in STANDARD]].to_numpy(float))
    slope = (function(point + 0.01 * errors) - function(point - 0.01 * errors)) / 0.02
    np.testing.assert_allclose(function.gradient(point) * errors.diagonal(), slope, atol=0.05)


def test_ratios_sum_dark_sensors_in_groups(model, events, detector):
    dense = load_job({"detector": {"subdivisions": 12}}).build_detector()
    some = first(events, 20)
    likelihood = learned_likelihood(model, dense)
    some = replace(some, sensor=dense.nearest(detector)[some.sensor].astype(np.int32))
    states = model.metadata.hypothesis.states(some.truth)
    every = np.arange(20 * len(dense))
    rows, _, counts = likelihood.charge_rows(some.sorted())
    rows[:, DATUM] = 0
    backend = likelihood.parts["charge"][0].backend
    grouped = backend.sums(Blocks.of(rows, counts), np.arange(20), states)
    whole = (
        likelihood.expected(states, every // len(dense), every % len(dense))
        .reshape(20, -1)
        .sum(axis=1)
    )
    assert np.median(counts) < len(dense) / 4 and np.median(abs(grouped / whole - 1)) < 0.05


def test_a_carried_column_whose_name_is_taken_gets_a_prefix(learned, events):
    rows = fit(learned, replace(first(events, 2), columns={"p_value": np.array([7, 8])}))
    assert rows.input_p_value.tolist() == [7, 8] and rows.p_value.between(0, 1).all()
