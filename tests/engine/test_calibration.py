import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, first, local_model, local_store, store_of
from hypothesis import given
from hypothesis import strategies as st

from rayfree import InputError
from rayfree.calibration.intervals import measured_calibration
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.inference.settings import ReconstructSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.calibration import Calibration, nominal_misses, table_of_misses
from rayfree.model.folder import Model
from rayfree.model.upgrade import upgraded
from rayfree.simulators.generator import Generator
from rayfree.stages.calibrate import Calibrator


@pytest.mark.parametrize("factor", [0.7, 1, 1.5])
def test_the_factor_of_a_gaussian_that_is_too_narrow_is_found(factor):
    miss = factor * np.random.default_rng(0).standard_normal((2, 20_000))
    table = measured_calibration({"x": miss[0], "direction": np.hypot(*miss)}, np.ones(20_000))
    assert table.factors == pytest.approx({"x": factor, "direction": factor}, rel=0.02)


@given(
    st.sampled_from(["x", "direction"]),
    st.floats(0.002, 0.998),
    st.floats(0.5, 2),
    st.floats(0.8, 1.3),
)
def test_a_rank_is_the_inverse_of_an_intervals_end(name, level, factor, tail):
    table = table_of_misses(name, [1], [factor * nominal_misses(name) ** tail])
    reach = Calibration(misses={name: table}).at(np.ones(1))
    assert reach.rank(name, reach.raw_miss(name, level)) == pytest.approx(level)


def test_heavy_tails_and_a_trend_with_brightness_are_mended():
    rng = np.random.default_rng(0)
    hits = rng.choice([20, 200], 30_000)
    misses = {
        "x": rng.standard_t(3, len(hits)) * np.where(hits > 100, 1.2, 0.9),
        "energy": 1.2 * rng.standard_normal(len(hits)),
    }
    reach = measured_calibration(misses, hits).at(hits)
    for name, raw in misses.items():
        for count in (20, 200):
            ranks = reach.rank(name, raw)[hits == count]
            held = [np.mean(abs(ranks - 0.5) < level / 2) for level in (0.68, 0.9)]
            assert held == pytest.approx([0.68, 0.9], abs=0.012)


def test_the_factors_of_format_3_become_a_table():
    folder = ROOT / "tests/data/format-3/model"
    content = json.loads((folder / "model.json").read_text())
    content |= {"widening": {"x": 1.2, "t": 1.1}, "widening_tail": 1.0}
    tables = upgraded(content, Model.load(folder).weights)["calibration"]
    assert Calibration(**tables["posterior"]).factors == {"x": 1.2, "t": 1.1}
    assert tables["mle"]["is_borrowed"]


@pytest.fixture(scope="module")
def doubled(tmp_path_factory):
    """A lighthouse whose every hit is recorded twice, so that its posteriors are √2 too narrow."""
    folder = tmp_path_factory.mktemp("doubled")
    train = {"epochs": 1, "steps_per_epoch": 1500, "batch_size": 1024, "validation_share": 0.2}
    train |= {"formulation": "per_sensor", "shuffle": "delays", "calibration_events": 1000}
    job = load_job("lighthouse", {"simulate.events": 20_000, "train": train})
    plain = local_store(job, folder / "plain")
    events = plain.head(20_000)
    store = store_of(replace(events, charge=2 * events.charge), plain.detector, folder / "events")
    return job, store, local_model(job, store, folder / "model")


def test_calibration_mends_hits_that_are_not_independent(doubled):
    job, store, model = doubled
    factors = model.metadata.calibration["posterior"].factors
    assert factors == pytest.approx({"x": 2**0.5, "y": 2**0.5}, rel=0.1)
    events = Generator(job.simulate, store.detector, job.hypothesis).generate(
        600, np.random.default_rng(1)
    )[0]
    events = replace(events, charge=2 * events.charge)
    raw = replace(model, metadata=model.metadata.model_copy(update={"calibration": {}}))

    def fits(model, estimator, events):
        settings = ReconstructSettings(estimator=estimator)
        return LikelihoodChoice(model).fitter(store.detector, settings).results(events).to_pandas()

    rows = fits(model, "posterior", events)
    narrow = fits(raw, "posterior", first(events, 300))
    held = rows.true_x.between(rows.x_q16, rows.x_q84)
    assert held.mean() == pytest.approx(0.68, abs=0.05)
    assert narrow.true_x.between(narrow.x_q16, narrow.x_q84).mean() < 0.58
    assert (held == rows.x_rank.between(0.16, 0.84)).mean() > 0.99
    np.testing.assert_allclose(rows.x[:300], narrow.x)
    assert rows.calibrated[rows.x.notna()].all() and not narrow.calibrated.any()

    maxima = fits(model, "mle", events)
    for level, (low, high) in {0.68: ("q16", "q84"), 0.9: ("q05", "q95")}.items():
        held = maxima.true_x.between(maxima[f"x_{low}"], maxima[f"x_{high}"])
        assert held.mean() == pytest.approx(level, abs=0.05)


@pytest.mark.parametrize(
    "change", [{"fix": {"x": 0}}, {"effective_samples": 30}, {"prior": "flat"}]
)
def test_a_result_says_when_it_is_outside_what_was_calibrated(doubled, change):
    _, store, model = doubled
    fitter = LikelihoodChoice(model).fitter(store.detector, ReconstructSettings(**change))
    assert not fitter.results(store.head(3)).to_pandas().calibrated.any()


def test_no_event_serves_both_calibration_and_tests(doubled):
    _, store, model = doubled
    calibration, tests = (
        select(np.arange(20_000))
        for select in (model.metadata.for_calibration, model.metadata.for_tests)
    )
    assert not (calibration & tests).any()
    np.testing.assert_allclose([calibration.mean(), tests.mean()], 0.1, atol=0.01)
    assert not list((store.path.parent / "model").glob("_training"))


def test_a_run_that_died_while_calibrating_does_not_train_again(doubled, tmp_path, monkeypatch):
    job, store, _ = doubled
    job = load_job(job, {"train.steps_per_epoch": 100, "train.calibration_events": 200})

    def die(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Calibrator, "with_maxima", die)
        local_model(job, store, tmp_path / "model")
    before = Model.read(tmp_path / "model.partial/_training/stages/posteriors")
    monkeypatch.setattr(Calibrator, "with_posteriors", die)
    after = local_model(job, store, tmp_path / "model")
    assert after.history == before.history
    assert set(after.metadata.calibration) - set(before.metadata.calibration) >= {"mle"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"train.calibration_events": 2500}, "only 2,000 events"),
        ({"train.calibration_events": 50}, "200 or more"),
        ({"train.formulation": "all_sensor"}, "needs `formulation: per_sensor`"),
    ],
)
def test_settings_that_cannot_work_are_refused(doubled, tmp_path, changes, cause):
    job, store, _ = doubled
    with pytest.raises(InputError, match=cause):
        local_model(load_job(job, changes), store, tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_hitnet_trained_on_stand_in_delays_is_a_density(doubled):
    job, _, model = doubled
    times = np.arange(-50, 1500, 0.25)
    rows = np.arange(len(times))
    one = np.ones(len(times), np.float32)
    single_hits = Events(rows, np.append(rows, len(rows)), 2 * one.astype(np.int32), times, one)
    bound = learned_likelihood(model).bind(single_hits)
    for x, y in ((0, 2), (3, 4), (-4, 3)):
        states = np.repeat(job.hypothesis.states({"x": x, "y": y}), len(rows), axis=0)
        assert 0.25 * np.exp(-bound.terms(rows, states)["hit"]).sum() == pytest.approx(1, abs=0.02)
