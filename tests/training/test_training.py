from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    KINDS,
    TINY,
    everything,
    first,
    fit,
    local_model,
    local_store,
    median_errors,
    store_of,
)
from upath import UPath

import rayfree
from rayfree import InputError, RunError
from rayfree.config.loading import load_job
from rayfree.data.detector import Detector
from rayfree.data.events import held_out
from rayfree.engine.nets import start_training
from rayfree.engine.session import Session
from rayfree.engine.train import train
from rayfree.inference.contrast import contrast_loss
from rayfree.inference.fitter import Fitter
from rayfree.methods.learned import learned_likelihood
from rayfree.methods.ratios.pairs import _next_in_group
from rayfree.model.folder import Model
from rayfree.model.metadata import Metadata
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.generator import Generator
from rayfree.training.budget import with_budget
from rayfree.training.loop import Training, local_epochs
from rayfree.training.plan import Plan

pytestmark = pytest.mark.trains


@pytest.fixture(scope="module")
def tiny():
    return load_job(TINY)


@pytest.fixture(scope="module")
def tiny_store(tiny, tmp_path_factory):
    return local_store(tiny, tmp_path_factory.mktemp("tiny") / "events")


@pytest.fixture(scope="module")
def plan(tiny, tiny_store):
    return Plan.make(tiny_store, tiny.hypothesis, tiny.train, 0)


def test_pairs_repeat_for_a_seed_and_are_new_each_epoch(plan):
    np.testing.assert_equal(plan.block(1, 0), plan.block(1, 0))
    for other in (plan.block(2, 0), replace(plan, seed=1).block(1, 0)):
        assert (other["hit"][:, 0] != plan.block(1, 0)["hit"][:, 0]).mean() > 0.99


@pytest.mark.parametrize(
    ("changes", "shape"),
    [
        ({}, (2, 24)),
        ({"train.chargenet.width": 64}, (3, 64)),
        ({"train.features.absolute": True}, (3, 32)),
        ({"train.epochs": 2}, (3, 32)),
    ],
)
def test_the_chargenet_is_slim_if_unsized_with_few_inputs_and_many_steps(
    tiny, tiny_store, changes, shape
):
    job = load_job(tiny, {"train.steps_per_epoch": 8000} | changes)
    chosen = Plan.make(tiny_store, job.hypothesis, job.train, 0).budget.architecture
    assert chosen.chargenet == shape and chosen.hitnet == (3, 32)


def test_training_that_began_with_a_wide_chargenet_resumes_with_it(tiny, tiny_store):
    job = load_job(tiny, {"train.steps_per_epoch": 8000})
    plan = Plan.make(tiny_store, job.hypothesis, job.train, 0)
    earlier = Metadata(**plan.metadata.model_dump(exclude={"slim", "resolved"}))
    resumed = Plan.of(tiny_store, with_budget(earlier, job.train, tiny_store), job.train, 0)
    assert plan.budget.architecture.chargenet == (2, 24)
    assert resumed.budget.architecture.chargenet == (3, 32)


def test_validation_events_touch_neither_pairs_nor_scaling(tiny, tiny_store, tmp_path):
    events = everything(tiny_store)
    validation = held_out(events.event_id, 0.1)
    assert 0.08 < validation.mean() < 0.12
    spoilt = replace(
        events, truth=events.truth | {"energy": np.where(validation, 1e4, events.truth["energy"])}
    )
    plans = [
        Plan.make(
            store_of(e, tiny_store.detector, tmp_path / str(n)), tiny.hypothesis, tiny.train, 0
        )
        for n, e in enumerate((events, spoilt))
    ]
    assert (
        plans[0].metadata.region == plans[1].metadata.region
        and plans[0].metadata.features == plans[1].metadata.features
    )
    np.testing.assert_equal(plans[0].block(0, 0), plans[1].block(0, 0))
    assert (plans[1].validation_block()["hit"][:, 0] == np.float32(np.log(1e4))).all()


def test_hypotheses_are_swapped_within_a_sensor():
    sensor = np.random.default_rng(0).integers(20, size=500).astype(np.int32)
    partner = _next_in_group(sensor, 20)
    assert (
        sorted(partner) == list(range(500))
        and (sensor[partner] == sensor).all()
        and (partner != np.arange(500)).all()
    )


def test_weights_undo_the_oversampling_of_bright_sensors(plan, tiny_store):
    _, seen, weight = plan.maker.layouts["charge"].split(plan.validation_block()["charge"])
    events = everything(tiny_store)
    mean = events.n_hits[plan.metadata.for_validation(events.event_id, len(events))].mean() / 162
    assert seen.mean() > 2 * mean and np.average(seen[:, 0], weights=weight) == pytest.approx(
        mean, rel=0.03
    )


def test_resumed_training_equals_unbroken_training(plan, tmp_path):
    unbroken = Training(plan)
    broken = Training(plan)
    resumed = Training(plan)
    list(local_epochs(unbroken))
    next(local_epochs(broken))
    broken.save(UPath(tmp_path))
    resumed.restore(UPath(tmp_path))
    assert len(list(local_epochs(resumed))) == 2
    np.testing.assert_equal(resumed.best, unbroken.best)


def test_a_training_in_one_process_goes_on_after_its_last_epoch(plan, tmp_path):
    def stop(model):
        raise KeyboardInterrupt

    session = Session(in_process=True)
    with pytest.raises(KeyboardInterrupt):
        start_training(session, plan, 0, UPath(tmp_path))(stop)
    epochs = []
    start_training(session, plan, 0, UPath(tmp_path))(lambda one: epochs.append(len(one.history)))
    assert epochs == [2, 3]


def test_info_says_how_far_a_training_is(tiny, tiny_store, tmp_path):
    def stop(model):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(Session(in_process=True), tiny, tiny_store, tmp_path / "model", on_epoch=stop)
    about = rayfree.info(tmp_path / "model")
    assert not about["finished"] and about["stages_done"] == ["planning"]
    assert about["epochs_done"] == 1


@pytest.mark.parametrize("gpus", [0, 1])
def test_a_default_training_reads_every_part_of_any_store(plan, gpus):
    parts = [{"events": 8192, "hits": 800_000}] * 3001
    budget = replace(plan.budget, epochs=2, has_default_steps=True)
    large = replace(plan, parts=parts, budget=budget).on(gpus)
    blocks = range(2 * large.blocks_per_epoch)
    assert len({part for block in blocks for part in large.parts_from(block)[:2]}) == len(parts)
    assert len(blocks) < 0.51 * len(parts)


def test_the_best_epoch_is_kept(plan):
    training = Training(plan)
    epochs = local_epochs(training)
    next(epochs)
    good = dict(training.best)
    for weights in training.nets.groups["hit"].parameters():
        weights.data.zero_()
    next(epochs)
    assert training.history[1]["hit_validation_loss"] > training.history[0]["hit_validation_loss"]
    for name, weights in training.best.items():
        assert np.array_equal(weights, good[name]) == name.startswith("hit")


def test_the_learned_fit_is_about_as_good_as_the_exact_one(learned, exact, events):
    ours = fit(learned, events)
    theirs = fit(exact, events)
    assert (median_errors(ours) / median_errors(theirs) < 1.2).all()
    assert (ours.nll > ours.true_nll).mean() < 0.02


def test_contrast_loss_ranks_likelihoods(exact, learned, events, tiny, tiny_store, tmp_path):
    barely = learned_likelihood(local_model(tiny, tiny_store, tmp_path / "model"))
    # The same rivals for all, as for trials on one store.
    fitters = [Fitter(one.within(exact.domain)) for one in (exact, learned, barely)]
    starts = fitters[0].searches[0].starts
    for fitter in fitters:
        fitter.searches = [replace(fitter.searches[0], starts=starts)]
    best, good, poor = (contrast_loss(fitter, events) for fitter in fitters)
    assert best < good + 0.05 and good + 0.2 < poor


@pytest.mark.slow
def test_the_papers_recipe_takes_a_few_steps(tiny_store, tmp_path):
    job = load_job(
        "sphere_paper", {"train.epochs": 2, "train.steps_per_epoch": 4, "train.batch_size": 512}
    )
    model = local_model(
        job,
        store_of(first(everything(tiny_store), 40), tiny_store.detector, tmp_path / "s"),
        tmp_path / "m",
    )
    assert [weight.shape[0] for weight, _ in model.layers("hit", 0)] == [250] * 14 + [1]
    assert model.history[1]["hit_validation_loss"] < model.history[0]["hit_validation_loss"]


@pytest.mark.parametrize(
    "changes",
    [
        {"train.mixed_precision": True, "train.steps_per_epoch": 15},
        {"train.chargenet.loss": "classifier"},
    ],
)
def test_losses_fall(tiny, tiny_store, tmp_path, changes):
    history = local_model(load_job(tiny, changes), tiny_store, tmp_path / "model").history
    assert all(
        history[-1][f"{net}_training_loss"] < history[0][f"{net}_training_loss"]
        for net in ("hit", "charge")
    )


def test_a_flat_detector_and_a_constant_parameter_train_and_fit(tiny, tmp_path):
    job = load_job(
        tiny,
        {
            "detector.layout": "line",
            "simulate.source": {"energy": 9, "shape": "box", "size": [9, 9, 0], "contained": False},
        },
    )
    store = local_store(job, tmp_path / "events")
    rows = fit(learned_likelihood(local_model(job, store, tmp_path / "model")), store.head(20))
    held_ranks = ["energy_rank", "z_rank"]
    assert np.isfinite(rows.select_dtypes(float).drop(columns=held_ranks)).all().all()
    np.testing.assert_allclose(rows[["energy", "z", "energy_err"]], [[9, 0, 0]] * 20)


def test_a_parameter_of_ones_own_is_learned(job, store, tmp_path):
    """Here it slows the light: each hit's time since the vertex is stretched."""
    events = store.head(30_000)
    stretch = np.random.default_rng(0).uniform(1, 2, len(events))
    events = replace(events, time=events.time * stretch[events.owner], columns={"stretch": stretch})
    job = load_job(
        job,
        {
            "hypothesis.parameters": [*job.hypothesis.parameters, "stretch"],
            "train.steps_per_epoch": 1500,
        },
    )
    model = local_model(
        job, store_of(events, store.detector, tmp_path / "events"), tmp_path / "model"
    )
    rows = fit(learned_likelihood(model), first(events.take(held_out(events.event_id, 0.1)), 100))
    assert np.corrcoef(rows.stretch, rows.true_stretch)[0, 1] > 0.8


def test_a_portable_model_serves_another_geometry(job, model):
    grid = load_job(
        job,
        {
            "detector": {"layout": "grid", "count": 4, "spacing": 4},
            "simulate.source.size": [4, 4, 4],
        },
    )
    parts = grid.simulate, grid.build_detector(), grid.hypothesis
    events = Generator(*parts).generate(200, np.random.default_rng(0))[0]
    learned = learned_likelihood(model, parts[1])
    exact = ExactLikelihood(*parts)
    exact = exact.within(replace(exact.domain, region=learned.domain.region))
    assert (median_errors(fit(learned, events)) / median_errors(fit(exact, events)) < 1.4).all()
    learned = learned.within(replace(learned.domain, reach=10))
    assert (fit(learned, first(events, 20)).status == "outside_training").all()


def test_a_model_refuses_a_detector_that_it_cannot_serve(job, model, detector):
    absolute = model.metadata.model_copy(
        update={"features": model.metadata.features.model_copy(update={"absolute": True})}
    )
    for unsuited, other, cause in [
        (model, Detector.of(detector.position * 5), "trained out to 20 m"),
        (model, load_job(job, {"detector.kinds": KINDS}).build_detector(), 'none for "down"'),
        (
            replace(model, metadata=absolute),
            Detector.of(detector.position[:100]),
            "100 sensors against 162",
        ),
    ]:
        with pytest.raises(InputError, match=cause):
            learned_likelihood(unsuited, other)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (
            lambda e: replace(e, time=np.where(e.owner == 17, np.nan, e.time)),
            "event 17 has a hit time that is NaN",
        ),
        (
            lambda e: replace(e, truth=e.truth | {"z": np.where(e.event_id > 5, np.nan, 0)}),
            "6 events with a true x",
        ),
        (
            lambda e: replace(e, truth=e.truth | {"energy": -e.truth["energy"]}),
            "energy that is not positive",
        ),
        (
            lambda e: replace(e, truth={"x": e.truth["x"]}),
            "lacks y, z, t, azimuth, zenith, energy, inelasticity",
        ),
        (lambda e: first(e, 5), "has 5 events"),
    ],
)
def test_bad_training_data_is_refused(tiny, tiny_store, tmp_path, spoil, cause):
    with pytest.raises(InputError, match=cause):
        local_model(
            tiny,
            store_of(spoil(tiny_store.head(200)), tiny_store.detector, tmp_path / "s"),
            tmp_path / "m",
        )
    assert not list(tmp_path.glob("m*"))


def test_divergence_is_reported(tiny, tiny_store, tmp_path):
    with pytest.raises(RunError, match="diverged"):
        local_model(load_job(tiny, {"train.learning_rate": 1e30}), tiny_store, tmp_path / "model")


def test_damaged_weights_are_reported(model_path, tmp_path):
    import shutil

    shutil.copytree(model_path, tmp_path / "model")
    (tmp_path / "model/weights.safetensors").write_bytes(b"cut")
    with pytest.raises(InputError, match=r"weights\.safetensors is missing or damaged"):
        Model.load(tmp_path / "model")


def test_absolute_nets_get_few_passes_over_a_small_sample(store):
    def epochs(**train):
        own = {"method": "rates", "features": {"absolute": True}, "epochs": 8, "batch_size": 2000}
        steps = {"steps_per_epoch": 15 * store.total("hits") // 1000}  # 15 passes in an epoch
        job = load_job({"train": own | steps | train})
        return Plan.make(store, job.hypothesis, job.train, 0).budget.epochs

    assert (epochs(), epochs(patience=8), epochs(features={"absolute": False})) == (2, 8, 8)
