from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, first, local_model, local_store, store_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

from rayfree import InputError
from rayfree.calibration.intervals import measured_widening, needed_factor
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.engine.likelihoods import LikelihoodChoice
from rayfree.inference.settings import ReconstructSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.model.widening import Factors
from rayfree.simulators.generator import Generator


@pytest.mark.parametrize("factor", [0.7, 1, 1.5])
def test_the_factor_of_a_gaussian_that_is_too_narrow_is_found(factor):
    miss = factor * np.random.default_rng(0).standard_normal((2, 20_000))
    assert needed_factor("x", ndtr(miss[0])) == pytest.approx(factor, rel=0.02)
    assert needed_factor("direction", -np.expm1(-(miss**2).sum(axis=0) / 2)) == pytest.approx(
        factor, rel=0.02
    )


@given(
    st.sampled_from(["x", "direction"]),
    st.floats(0.02, 0.98),
    st.floats(0.5, 2),
    st.floats(0.8, 1.3),
)
def test_a_rank_undoes_widening(name, level, factor, tail):
    factors = Factors({name: factor}, {name: tail})
    assert factors.rank(name, factors.level(name, level)) == pytest.approx(level)


def test_heavy_tails_and_a_trend_with_brightness_are_mended():
    rng = np.random.default_rng(0)
    hits = rng.choice([20, 50, 200], 30_000)
    ranks = {
        name: ndtr(rng.standard_t(4, len(hits)) * np.where(hits > 100, 1.2, 0.9)) for name in "xy"
    }
    found = measured_widening(ranks, hits)
    for count in (20, 200):
        mended = found.at(count).rank("x", ranks["x"][hits == count])
        assert [np.mean(abs(mended - 0.5) < p / 2) for p in (0.68, 0.9)] == pytest.approx(
            [0.68, 0.9], abs=0.012
        )


def test_one_parameters_heavy_tails_do_not_narrow_anothers_core():
    rng = np.random.default_rng(0)
    ranks = {
        "x": ndtr(rng.standard_t(3, 30_000)),
        "energy": ndtr(1.2 * rng.standard_normal(30_000)),
    }
    found = measured_widening(ranks, np.full(30_000, 50)).at(50)
    for name, raw in ranks.items():
        held = [np.mean(abs(found.rank(name, raw) - 0.5) < p / 2) for p in (0.68, 0.9)]
        assert held == pytest.approx([0.68, 0.9], abs=0.012)


def test_a_released_models_one_tail_serves_every_parameter():
    model = Model.load(ROOT / "tests/data/format-3/model")
    metadata = model.metadata.model_copy(
        update={"widening": {"x": 1.2, "t": 1.1}, "widening_tail": 1.3}
    )
    fitter = LikelihoodChoice(replace(model, metadata=metadata)).fitter(
        model.detector, ReconstructSettings()
    )
    assert fitter.widening.tails == {"x": 1.3, "t": 1.3}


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
    assert model.metadata.widening == pytest.approx({"x": 2**0.5, "y": 2**0.5}, rel=0.1)
    events = Generator(job.simulate, store.detector, job.hypothesis).generate(
        600, np.random.default_rng(1)
    )[0]
    events = replace(events, charge=2 * events.charge)
    raw = replace(
        model,
        metadata=model.metadata.model_copy(
            update={"widening": {}, "widening_by_hits": {}, "widening_tails": {}}
        ),
    )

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
    wide, narrow = (fits(m, "mle", first(events, 5)).x_err for m in (model, raw))
    np.testing.assert_allclose(wide / narrow, 2**0.5, rtol=0.15)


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
        patch.setattr("rayfree.engine.train.calibrated", die)
        local_model(job, store, tmp_path / "model")
    before = Model.read(tmp_path / "model.partial")
    after = local_model(job, store, tmp_path / "model")
    assert (
        after.history == before.history and after.metadata.widening and not before.metadata.widening
    )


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
