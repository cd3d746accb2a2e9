"""A fit that its event contradicts does not say `ok`."""

import numpy as np
import pytest
from helpers import first, fit, pure_noise, simulated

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
        fit(learned, some, estimator="posterior", most_outside_evidence=4.5, effective_samples=50)
        for some in (first(wide.take(radius > 12), 100), first(events, 200))
    )
    assert (outside.status == "outside_training").mean() > 0.55
    assert (inside.status != "ok").mean() < 0.03


def test_flags_change_the_status_alone_and_can_be_switched_off(learned, events):
    some = first(events, 30)
    strict = fit(learned, some, least_p_value=0.5)
    plain = fit(learned, some, flags=False)
    is_inside = strict.status != "outside_training"
    assert ((strict.status == "poor_fit") == (strict.p_value < 0.5))[is_inside].all()
    assert plain.status.isin(SOUND).all() and (plain.x == strict.x).all()
