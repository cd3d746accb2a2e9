"""A sweep's verdict, on scores whose true differences are known."""

import numpy as np
import pytest

from rayfree.analysis.standings import BOOTSTRAPS, scores_of, standings, verdict
from rayfree.config.loading import load_job


def swept(true_scores, rng, by_seed=0.03, by_events=0.01):
    """Trains each trial once, and then the three that look best twice more."""
    shared = rng.normal(0, 0.05, (3, 1)) + np.append(0, rng.normal(0, 0.05, BOOTSTRAPS))
    scores = {}
    for trial, true in enumerate(true_scores):
        events = rng.normal(0, by_events, 1 + BOOTSTRAPS)
        events[1:] += events[0]
        scores[trial] = true + shared + events + rng.normal(0, by_seed, (3, 1))
    leaders = sorted(scores, key=lambda trial: scores[trial][0, 0])[:3]
    table = standings({n: own if n in leaders else own[:1] for n, own in scores.items()})
    return table.rename_axis("trial").reset_index()


@pytest.mark.parametrize("trials", [2, 8])
def test_trials_that_do_not_differ_tie_in_nine_sweeps_of_ten(trials):
    rng = np.random.default_rng(0)
    tables = [swept(np.zeros(trials), rng) for _ in range(100)]
    assert np.mean([(table.standing != "worse").all() for table in tables]) >= 0.9


def test_a_far_worse_trial_is_named_with_its_distance():
    table = swept([0, 0.5, 0, 0], np.random.default_rng(1))
    assert table.standing[1] == "worse" and table.seeds.tolist() == [3, 1, 3, 3]
    assert table.behind[1] == pytest.approx(0.5, abs=3 * table.behind_sd[1])
    assert "tie between the trials 0, 2, 3." in verdict(table) and "trial 1, by" in verdict(table)


def test_luck_that_all_trials_share_hides_no_small_difference():
    table = swept([0, 0.02], np.random.default_rng(2), by_seed=0.001, by_events=0.001)
    assert verdict(table).startswith("Trial 0 wins")


def test_the_objective_weighs_errors_volume_and_speed():
    metrics = {"vertex_error": 2.0, "direction_error": 0.5, "effective_volume": 8.0}
    record = {"metrics": metrics | {"events_per_second": 4.0}}
    record["resampled"] = {"vertex": [2.0] * BOOTSTRAPS, "direction": [0.5] * BOOTSTRAPS}

    def score(**sweep):
        job = load_job({"simulate": {}, "design": {"weights": {"direction": 0}}, "sweep": sweep})
        return np.exp(scores_of(record, job.sweep_weights)[0])

    nets = {"train.epochs": [1, 2]}
    assert score(over=nets) == pytest.approx(1)
    assert score(over=nets, objective={"vertex": 3, "speed": 1}) == pytest.approx(2**0.25)
    assert score(over={"test.detector.radius": [5, 9]}) == pytest.approx(0.5)


def test_the_seed_leaves_the_test_events_alone():
    job = load_job({"simulate": {}, "seed": 5, "test": {"detector": {"radius": 9}}})
    assert job.for_test_events().seed == 0
    assert load_job(job, {"train.features.absolute": True}).for_training().seed == 5
