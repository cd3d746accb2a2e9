"""Light that is expected while nothing is recorded does not count."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_gaps_keep_the_energy, at_truth, first, simulated, tables_of

import rayfree
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.inference.settings import ReconstructSettings


@pytest.mark.parametrize("gap", [(-100, 32), (32, 78), (78, 1e9)])
def test_the_exact_score_has_no_mean_at_the_truth(job, detector, gap):
    events = simulated(job, 1000, energy=[4, 8])
    start, end = (events.truth["t"] + time for time in gap)
    table = pd.DataFrame({"event_id": events.event_id, "start": start, "end": end})
    fitter = LikelihoodChoice(exact=job).fitter(detector, ReconstructSettings(exclusions=table))
    batch, rows, states = at_truth(fitter.likelihood, fitter.exclusions.applied_to(events))
    score = batch.derivatives(rows, states).gradient
    assert abs(score.mean(axis=0) / score.std(axis=0)).max() < 0.15


def test_ratios_keep_the_energy_without_a_third_of_the_light(model, events):
    assert_gaps_keep_the_energy(model, first(events, 150))


def test_a_short_window_is_followed_once_it_is_stated(model_path, events, detector):
    some = first(events, 150)
    hits = tables_of(some, detector)[0].assign(time=some.time - some.truth["t"][some.owner])
    model = rayfree.load_model(model_path)
    end = hits.time.quantile(2 / 3)
    short = model.fit(hits[hits.time < end], window=[-200, end])
    assert np.median(short.energy / model.fit(hits).energy) == pytest.approx(1, abs=0.03)
