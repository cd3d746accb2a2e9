"""The planning of a large training: its survey, and the trials of the nets' sizes."""

import numpy as np
import pytest
from helpers import TINY, local_store
from upath import UPath

from rayfree.choices import values_of
from rayfree.config.loading import load_job
from rayfree.pieces import one_by_one
from rayfree.stages.planning import Planner
from rayfree.training import truth
from rayfree.training.plan import Plan
from rayfree.training.trials import WIDTHS, after_trials, width_trial

pytestmark = pytest.mark.trains


@pytest.fixture(scope="module")
def small_store(tmp_path_factory):
    return local_store(load_job(TINY), tmp_path_factory.mktemp("trials") / "events")


def planner_of(store, folder, steps, map_=one_by_one, **more):
    train = {"method": "rates", "epochs": 10, "steps_per_epoch": steps, "hidden": []}
    train |= {"features": {"absolute": False}, "time_components": 3}
    return Planner(map_, load_job({**TINY, "train": train | more}), store, None, UPath(folder))


def test_only_a_long_training_tries_the_widths_that_the_job_leaves_open(small_store, tmp_path):
    def tried(steps, **more):
        planner = planner_of(small_store, tmp_path, steps, **more)
        plan = Plan.make(small_store, planner.job.hypothesis, planner.job.train, 0)
        return [trial.name for trial in planner._trials(plan)]

    assert tried(4000) == []
    assert tried(20_000) == ["train.hitnet.width", "train.chargenet.width"]
    assert tried(20_000, hitnet={"width": 16}) == ["train.chargenet.width"]


def test_a_width_that_gains_is_kept_by_the_plan_and_by_a_resumed_one(small_store, tmp_path):
    def only_hitnet_gains(function, plans):
        if not isinstance(plans[0], Plan):
            return one_by_one(function, plans)
        assert {plan.steps for plan in plans} == {2500}
        return [1 / plan.budget.architecture.hitnet.width for plan in plans]

    for _ in range(2):
        plan = planner_of(small_store, tmp_path, 20_000, only_hitnet_gains).plan()
        architecture = plan.budget.architecture
        assert (architecture.hitnet.width, architecture.chargenet.width) == (64, 24)
        assert values_of(plan.metadata.resolved)["train.hitnet.width"] == 64


def test_real_trials_widen_no_net_where_the_light_follows_its_rough_laws(small_store):
    job = load_job({**TINY, "train": {"method": "rates", "epochs": 1, "steps_per_epoch": 2000}})
    plan = Plan.make(small_store, job.hypothesis, job.train, 0)
    tried = after_trials(plan, [width_trial(plan.metadata, name) for name in WIDTHS], one_by_one)
    assert tried.budget.architecture == plan.budget.architecture
    assert all("gains" in one.why for one in tried.metadata.resolved if one.name in WIDTHS)


def test_a_survey_in_pieces_is_that_of_the_whole_store(small_store, monkeypatch):
    hypothesis = load_job(TINY).hypothesis
    whole = truth.training_states(small_store, hypothesis, 0.1)
    monkeypatch.setattr(truth, "PARTS_AT_ONCE", 4)
    assert len(small_store.parts) == 6
    np.testing.assert_equal(truth.training_states(small_store, hypothesis, 0.1), whole)
