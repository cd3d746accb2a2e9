"""The proposal net, alone and as a proposal."""

import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import (
    SPHERE,
    first,
    fit,
    median_errors,
    pure_noise,
    simulated,
    store_of,
    with_early_hit,
)

import rayfree
from rayfree.backends.kernel import CompiledBackend
from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.data.events import Events
from rayfree.engine.nets import start_training
from rayfree.engine.session import Session
from rayfree.inference import mixture
from rayfree.inference.climb import FOR_SAMPLES
from rayfree.inference.fitter import Fitter
from rayfree.inference.search import Search
from rayfree.inference.seeder import draws_of
from rayfree.io.storage import locate
from rayfree.methods.learned import learned_likelihood
from rayfree.methods.proposal.tokens import _picked
from rayfree.training.budget import with_budget
from rayfree.training.loop import Training
from rayfree.training.plan import Plan, ProposalPlan

JOB = load_job(SPHERE, {"train.proposal_steps": 600})


@pytest.fixture(scope="module")
def budgeted(model, store):
    return replace(model, metadata=with_budget(model.metadata, JOB.train, store, False))


@pytest.fixture(scope="module")
def guided_model(budgeted, store, tmp_path_factory):
    session = Session(in_process=True)
    plan = ProposalPlan.after(Plan.of(store, budgeted.metadata, JOB.train, JOB.seed), store)
    training = start_training(session, plan, 0, locate(tmp_path_factory.mktemp("proposal")))
    trained = training(lambda _: None)
    metadata = budgeted.metadata.model_copy(update={"proposal": trained.metadata.proposal})
    return replace(budgeted, metadata=metadata, weights=budgeted.weights | trained.weights)


def test_a_block_of_rows_is_the_same_whatever_was_drawn_before(budgeted, store):
    plan = ProposalPlan.after(Plan.of(store, budgeted.metadata, JOB.train, JOB.seed), store)
    events = simulated(JOB, 200)
    use = np.ones(len(events), bool)

    def rows(maker, seed):
        return maker.draw(events, use, 300, np.random.default_rng(seed))["proposal"]

    earlier = rows(plan.maker, 0)
    assert (rows(plan.maker, 1) != earlier).any()
    np.testing.assert_array_equal(rows(plan.maker, 1), rows(replace(plan).maker, 1))


@pytest.fixture(scope="module")
def guiding(guided_model):
    return learned_likelihood(guided_model)


def test_the_sampler_draws_from_the_density_that_was_trained(budgeted, store):
    model = budgeted
    plan = ProposalPlan.after(Plan.of(store, model.metadata, JOB.train, 0), store, "auto")
    net = Training(plan).nets.eval()
    events = store.head(1)
    likelihood = learned_likelihood(
        replace(model, metadata=plan.metadata, weights=model.weights | net.export(""))
    )
    problem = Fitter(likelihood).problem(events)
    (search,) = problem.searches
    (modes,) = problem.modes
    around = mixture.around(
        search.space, modes.centre[0], (modes.root.mT @ modes.root)[0], modes.share[0], 0.0
    )
    states = draws_of(search.space, modes, 12)[0]
    losses = []
    plan.maker.turns = False
    for state in likelihood.hypothesis.later(states, problem.prepared.time_zero[0]):
        told = replace(events, truth=likelihood.hypothesis.values(state[None]))
        rows = plan.maker.draw(told, np.ones(1, bool), 1, np.random.default_rng(0))["proposal"]
        losses.append(net({"proposal": torch.tensor(rows)}).item())
    logs = np.log(
        around.share @ mixture.densities(search.space, around, np.ascontiguousarray(states.T))[0]
    )
    assert logs.std() > 0.5 and (logs + losses).std() < 0.02


def test_guided_posteriors_are_the_searched_ones(guiding, events):
    some = first(events, 40)
    ours, searched = (
        fit(guiding, some, estimator="posterior", guided=g, effective_samples=300)
        for g in (True, False)
    )
    for name in ("x", "t", "energy"):
        assert np.median(abs(ours[name] - searched[name]) / searched[f"{name}_err"]) < 0.15
        assert np.median(ours[f"{name}_err"] / searched[f"{name}_err"]) == pytest.approx(
            1, abs=0.06
        )
    assert ours.efficiency.median() > searched.efficiency.median()


def test_a_guide_that_is_far_too_wide_is_helped_by_a_climb(guiding, events):
    problem = Fitter(guiding).problem(first(events, 90))
    (search,) = problem.searches
    (modes,) = problem.modes

    def sampler_from(modes):
        found, _ = search.maximise_from(problem.prepared, modes, FOR_SAMPLES)
        return search.sampler(found, 100, problem.seeds)

    blurred = modes._replace(root=modes.root / 8)
    climbing, plain, sharp = map(sampler_from, (blurred, blurred, modes))
    precision = blurred.root.mT @ blurred.root
    assert not search.wide
    plain.mixtures = mixture.around_each(search.space, modes.centre, precision, modes.share, 1.0)
    for sampler in (climbing, plain, sharp):
        sampler.run(np.full(90, 100))
    assert climbing.drawn().sum() < 0.8 * plain.drawn().sum()
    assert np.median(abs(climbing.log_integrals() - sharp.log_integrals())) < 0.25


def test_guided_maxima_are_as_good_and_more_effort_never_loses(guiding, events):
    some = first(events, 200)
    ours = fit(guiding, some)
    searched = fit(guiding, some, guided=False)
    assert (ours.nll > ours.true_nll + 0.01).mean() < 0.03
    assert (median_errors(ours) < 1.15 * median_errors(searched)).all()
    both, alone = (fit(guiding, first(events, 30), effort=2, guided=flag) for flag in (True, False))
    assert (both.nll <= alone.nll + 1e-3).all()


def test_the_fast_estimator_learns_the_events_and_its_intervals_hold(guiding, events):
    rows = fit(guiding, events, estimator="fast")
    assert (median_errors(rows)[[0, 3]] < [1.6, 0.14]).all()
    assert (rows.status == "ok").mean() > 0.97
    for name in ("x", "t", "energy"):
        assert rows[f"true_{name}"].between(
            rows[f"{name}_q16"], rows[f"{name}_q84"]
        ).mean() == pytest.approx(0.68, abs=0.09)


@pytest.mark.parametrize("estimator", ["mle", "posterior", "fast"])
def test_a_result_depends_on_the_hits_alone(guiding, events, estimator):
    together = (
        fit(guiding, first(events, 37), estimator=estimator).iloc[[36, 5]].reset_index(drop=True)
    )
    pair = events.take(np.array([36, 5]))
    order = np.lexsort((-np.arange(len(pair.time)), pair.owner))
    pair = replace(
        pair, sensor=pair.sensor[order], time=pair.time[order], charge=pair.charge[order]
    )
    pd.testing.assert_frame_equal(fit(guiding, pair, estimator=estimator), together, rtol=1e-9)


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_a_proposal_that_misses_falls_back_to_the_search(guided_model, learned, events, estimator):
    encoding = guided_model.metadata.proposal
    astray = encoding.model_copy(
        update={"middle": tuple(np.add(encoding.middle, -3 * (np.arange(9) == 7)))}
    )
    misled = learned_likelihood(
        replace(
            guided_model, metadata=guided_model.metadata.model_copy(update={"proposal": astray})
        )
    )
    ours, searched = (fit(one, first(events, 12), estimator=estimator) for one in (misled, learned))
    assert ours.status.isin(["ok", "at_limit"]).all()
    assert np.median(abs(ours.energy - searched.energy) / searched.energy_err) < 0.25


def test_torch_follows_the_same_guide(guided_model, guiding, events):
    ours, theirs = (
        fit(one, first(events, 8))
        for one in (guiding, learned_likelihood(guided_model, None, TorchBackend))
    )
    assert (
        np.median(abs(ours.nll - theirs.nll)) < 0.01
        and np.median(abs(ours.p_value - theirs.p_value)) < 0.02
    )


def test_another_geometry_gets_no_guide_and_a_swayed_one_keeps_it(guided_model, detector):
    swayed, smaller = (
        replace(detector, position=p) for p in (detector.position + 0.002, detector.position * 0.7)
    )
    kept = learned_likelihood(guided_model, swayed)
    assert kept.proposal and (kept.domain.region, kept.domain.prior) == (
        guided_model.metadata.region,
        guided_model.metadata.prior,
    )
    assert learned_likelihood(guided_model, smaller).proposal is None


def test_fast_results_are_reported_and_a_model_without_the_net_says_so(
    guided_model, model_path, events, detector, tmp_path, in_process
):
    guided_model.save(locate(shutil.copytree(model_path, tmp_path / "model")))
    dark = Events(
        np.array([999]),
        np.array([0, 0]),
        events.sensor[:0],
        events.time[:0],
        events.charge[:0],
        first(events, 1).truth,
    )
    store = store_of(Events.join([first(events, 8), dark]), detector, tmp_path / "events")
    for name, path in (("new", tmp_path / "model"), ("old", model_path)):
        rows = pd.read_parquet(
            rayfree.reconstruct(store.path, path, tmp_path / name, estimator="fast")
        )
        assert rows.status.tolist() == ["ok"] * 8 + ["too_few_hits"]
        assert rows.nll[:8].notna().all() and ("p_value" in rows) == (name == "old")
        assert (rows.sampled[:8] == (name == "old")).all()
        assert rayfree.info(tmp_path / name)["vertex_error"] < 3


def test_tokens_are_distinct_and_include_the_surest_hits():
    score = np.random.default_rng(0).random(200) ** 8
    picked = _picked(score, 32)
    assert len(set(picked)) == 32 and set(np.flatnonzero(score > score.sum() / 32)) <= set(picked)


def test_a_trained_guide_spares_the_search_and_costs_less_than_an_untrained_one(
    guided_model, guiding, events, monkeypatch
):
    rng = np.random.default_rng(0)
    scrambled = {
        name: rng.permuted(values, axis=None)
        for name, values in guided_model.weights.items()
        if name.startswith("proposal.")
    }
    untrained = learned_likelihood(replace(guided_model, weights=guided_model.weights | scrambled))
    searched = []
    maximise = Search.maximise

    def counting(search, prepared):
        searched.append(len(prepared.events))
        return maximise(search, prepared)

    draws = []  # the column `efficiency` leaves out climbs, and attempts that were given up
    call = CompiledBackend._call

    def counting_draws(backend, function, weights, blocks, event, *rest):
        draws.append(len(event))
        call(backend, function, weights, blocks, event, *rest)

    monkeypatch.setattr(Search, "maximise", counting)
    monkeypatch.setattr(CompiledBackend, "_call", counting_draws)
    fit(guiding, first(events, 30), estimator="posterior")
    assert sum(searched) <= 3
    of_good = sum(draws)
    draws.clear()
    fit(untrained, first(events, 30), estimator="posterior")
    assert sum(draws) > 1.2 * of_good  # the climb makes up for much of a poor guide
    draws.clear()
    fit(guiding, first(events, 30), estimator="posterior", guided=False, effective_samples=80)
    assert sum(draws) > 3 * of_good


@pytest.mark.parametrize("estimator", ["fast", "posterior", "mle"])
def test_with_many_sensors_off_it_only_guides(guided_model, events, detector, estimator):
    likelihood = learned_likelihood(guided_model, detector.without(list(range(0, 162, 4))))
    rows = fit(likelihood, first(events, 60), estimator=estimator)
    searched = fit(
        likelihood, first(events, 60), estimator.replace("fast", "posterior"), guided=False
    )
    assert np.nanmedian(abs(rows.energy - searched.energy) / searched.energy_err) < 0.2
    assert (rows.energy / rows.true_energy).median() == pytest.approx(1, abs=0.08)
    assert estimator != "fast" or rows.sampled[rows.x.notna()].all()


def test_fast_gives_way_only_for_the_events_that_lack_much(guiding, events):
    some = first(events, 3).with_dead([[], [5], range(40)])
    assert fit(guiding, some, "fast").sampled.tolist() == [0, 0, 1]


@pytest.mark.parametrize("fix", [{"z": 1.0}, {"t": 2.0}, {"zenith": 1.0}, {"azimuth": 2.0}])
def test_it_guides_where_a_parameter_is_held(guiding, events, fix):
    (name,) = fix
    nearest = events.take(np.argsort(abs(events.truth[name] - fix[name]))[:24])
    ours, searched = (fit(guiding, nearest, "posterior", fix=fix, guided=g) for g in (True, False))
    assert (ours[name] == fix[name]).all()
    assert np.median(abs(ours.x - searched.x) / searched.x_err) < 0.15
    assert np.median(ours.x_err / searched.x_err) == pytest.approx(1, abs=0.08)


def test_fast_flags_what_it_was_not_trained_on(guiding, events, job, detector):
    some = first(events, 100)
    for lead in (100, 150):
        strayed = fit(guiding, with_early_hit(some, lead), estimator="fast")
        is_wrong = abs(strayed.t - strayed.true_t) > 4 * strayed.t_err
        assert (is_wrong & (strayed.status == "ok")).mean() < 0.05
    assert is_wrong.mean() > 0.3  # so the earlier hit does fool the net
    assert (fit(guiding, pure_noise(50, 30, 162, 2000), estimator="fast").status != "ok").all()
    bright = simulated(job, 10, energy=120, inelasticity=1, hits=[3, 100_000])
    assert (fit(guiding, bright, estimator="fast").status != "ok").all()


def test_a_model_object_takes_fast_for_a_posterior(guided_model, model_path, store, tmp_path):
    guided_model.save(locate(shutil.copytree(model_path, tmp_path / "model")))
    model = rayfree.load_model(tmp_path / "model")
    some = rayfree.open_events(store.path).head(5)
    fast = model.posterior(some, estimator="fast")
    pd.testing.assert_frame_equal(fast, model.fit(some, estimator="fast"))
    assert "ess" not in fast and "ess" in model.posterior(some)
