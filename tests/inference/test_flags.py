"""A fit that its event contradicts does not say `ok`."""

import numpy as np
import pandas as pd
import pytest
from helpers import first, fit, pure_noise, simulated

import rayfree

SOUND = ["ok", "at_limit"]


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_noise_and_too_bright_events_are_flagged(learned, job, estimator):
    noise = fit(learned, pure_noise(8, 30, 162, 2000), estimator=estimator)
    assert not noise.status.isin(SOUND).any() and (noise.p_value < 1e-10).all()
    bright = simulated(job, 3, energy=120, inelasticity=1, hits=[3, 100_000])
    assert not fit(learned, bright, estimator=estimator).status.isin(SOUND).any()


def test_sources_outside_the_trained_volume_are_flagged_and_those_inside_are_not(
    learned, job, events
):
    wide = simulated(job, 250, size=[18, 18, 18], contained=False)
    radius = np.linalg.norm([wide.truth[axis] for axis in "xyz"], axis=0)
    outside, inside = (
        fit(learned, some, estimator="posterior", effective_samples=50)
        for some in (first(wide.take(radius > 12), 100), events)
    )
    assert (outside.status == "outside_training").mean() > 0.55
    assert (inside.status != "ok").mean() < 0.02


def test_checks_leave_the_estimate_alone_and_can_be_switched_off(learned, events):
    some = first(events, 30)
    strict = fit(learned, some, least_p_value=0.5)
    plain = fit(learned, some, goodness=False)
    is_inside = strict.status != "outside_training"
    assert ((strict.status == "poor_fit") == (strict.p_value < 0.5))[is_inside].all()
    assert plain.status.isin(SOUND).all() and (plain.x == strict.x).all()


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_an_energy_beyond_the_trained_ones_is_flagged(learned, job, estimator):
    rows = fit(learned, simulated(job, 20, energy=[25, 25]), estimator)
    assert (rows.status == "outside_training").mean() > 0.9


def test_a_source_outside_is_flagged_or_within_reach_of_its_intervals(learned, job):
    wide = simulated(job, 800, size=[16, 16, 16], contained=False)
    outside = first(
        wide.take(np.linalg.norm([wide.truth[axis] for axis in "xyz"], axis=0) > 12), 200
    )
    rows = fit(learned, outside, "posterior", most_outside_evidence=5)
    pulls = [abs(rows[axis] - rows[f"true_{axis}"]) / rows[f"{axis}_err"] for axis in "xyz"]
    assert (rows.status.isin(SOUND) & (np.max(pulls, axis=0) > 5)).mean() < 0.1


def test_events_far_below_a_lines_energies_are_flagged(shared):
    files = shared / "ice"
    hits = pd.read_parquet(files / "test_hits.parquet")
    hits = hits[hits.event_id.isin(hits.event_id.unique()[:60])]
    model = rayfree.load_model(shared / "released/muons")
    rows = model.fit(rayfree.open_events(hits, geometry=files / "sensors.csv"), any_hits=True)
    assert rows.status.isin(SOUND).mean() < 0.2 and rows.status.mode()[0] == "outside_training"
