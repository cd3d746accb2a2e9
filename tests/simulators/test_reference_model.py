import numpy as np
import pandas as pd
import pytest
from helpers import KINDS, at_truth, everything, first
from scipy import integrate, stats

import rayfree
from rayfree import InputError
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore
from rayfree.likelihood.interface import nll_of
from rayfree.likelihood.prepared import prepare
from rayfree.simulators.acceptance import effective_volume
from rayfree.simulators.exact import ExactLikelihood
from rayfree.simulators.generator import Generator
from rayfree.simulators.pandel import pandel, pandel_table

NOISY = {
    "detector": {"layout": "grid", "count": 4, "spacing": 6, "kinds": KINDS},
    "simulate": {"light": {"kind_efficiency": {"up": 1.5}}, "readout": {"noise_rate": 2e4}},
}
CASCADE = {
    "x": 0,
    "y": 0,
    "z": 4,
    "t": 0,
    "azimuth": 0,
    "zenith": 0,
    "energy": 10,
    "inelasticity": 1,
}


def parts_of(settings):
    job = load_job(settings)
    return job.simulate, job.build_detector(), job.hypothesis


@pytest.fixture(scope="module")
def authors(shared, tmp_path_factory):
    out = tmp_path_factory.mktemp("authors") / "events"
    return everything(EventStore(rayfree.import_(shared / "reference/sphere_events.parquet", out)))


def test_exact_likelihood_matches_the_authors(shared, authors, exact):
    table = pd.read_csv(shared / "reference/likelihood.csv")
    prepared = prepare(authors, exact)
    states = exact.hypothesis.states(table)
    states[:, 3] -= prepared.time_zero[table.event_id]
    nll = nll_of(exact.bind(prepared.events), table.event_id.to_numpy(), states)
    assert abs(nll - table.nll_per_sensor).max() < 0.03


def test_simulated_hits_agree_with_the_authors(authors, job, detector):
    generator = Generator(job.simulate, detector, job.hypothesis)
    ours = generator.at(job.hypothesis.states(authors.truth), np.random.default_rng(0))
    pulls = (ours.n_hits - authors.n_hits) / np.sqrt(ours.n_hits + authors.n_hits)
    assert abs(pulls.mean()) < 3 / np.sqrt(len(pulls)) and 0.93 < pulls.std() < 1.07
    assert stats.ks_2samp(ours.time, authors.time).pvalue > 0.005


@pytest.mark.parametrize("shape", [0.02, 0.4, 1.0, 3.0])
@pytest.mark.parametrize("delay", [-30.0, 0.0, 17.0, 139.0, 141.0, 900.0])
def test_pandel_table_is_the_convolution(shape, delay):
    rate = 0.0043
    jitter = 10.0
    table = pandel_table(rate, jitter)

    def smooth_part(t):
        return rate**shape * np.exp(-rate * t) * stats.norm.pdf(delay - t, scale=jitter)

    from scipy.special import gamma

    low = integrate.quad(smooth_part, 0, 50, weight="alg", wvar=(shape - 1, 0))[0]
    high = integrate.quad(
        lambda t: smooth_part(t) * t ** (shape - 1), max(50, delay - 90), max(delay, 50) + 90
    )[0]
    assert pandel(*table, shape, delay)[0] == pytest.approx((low + high) / gamma(shape), rel=3e-3)


def test_counts_follow_distance_facing_kind_and_noise():
    settings, detector, hypothesis = parts_of(NOISY)
    count = 4000
    states = np.repeat(hypothesis.states(CASCADE), count, axis=0)
    events = Generator(settings, detector, hypothesis).at(states, np.random.default_rng(0))
    way = np.array([0, 0, 4]) - detector.position
    d = np.linalg.norm(way, axis=1)
    mean = 128190 * np.exp(-d / 100) * 0.3 * 0.01 / (4 * (d + 0.1) ** 2)
    mean = (
        mean * (1 + (way * detector.direction).sum(1) / d) * np.where(detector.kind == "up", 1.5, 1)
        + 2e4 * 4e-6
    )
    seen = np.bincount(events.sensor, minlength=len(detector))
    assert stats.chi2.sf(((seen - count * mean) ** 2 / (count * mean)).sum(), len(detector)) > 0.001


@pytest.mark.parametrize("settings", [{"simulate": {}}, NOISY], ids=["sphere", "noisy grid"])
def test_likelihood_is_that_of_the_simulator(settings):
    """At the truth, the score has mean zero and its variance is the information."""
    parts = parts_of(settings)
    likelihood = ExactLikelihood(*parts)
    events = Generator(*parts).generate(3000, np.random.default_rng(1))[0]
    bound, rows, states = at_truth(likelihood, events)
    _, gradient, information = bound.derivatives(rows, states)
    assert (abs(gradient.sum(axis=0)) < 3.5 * np.linalg.norm(gradient, axis=0)).all()
    np.testing.assert_allclose(
        (gradient / np.sqrt(information.diagonal(0, 1, 2))).std(axis=0), 1, atol=0.1
    )
    for slot in range(9):
        step = 1e-6 * np.eye(9)[slot]
        slope = (nll_of(bound, rows, states + step) - nll_of(bound, rows, states - step))[
            :200
        ] / 2e-6
        assert np.quantile(abs(slope - gradient[:200, slot]), 0.9) < 1e-2


def test_the_two_formulations_split_differently_and_agree(job, exact, events):
    other = ExactLikelihood(job.simulate, exact.detector, job.hypothesis, all_sensor=True)
    bound, rows, states = at_truth(exact, events)
    other_bound, *_ = at_truth(other, events)
    np.testing.assert_allclose(
        nll_of(bound, rows, states), nll_of(other_bound, rows, states), rtol=1e-12
    )
    assert abs(bound.terms(rows, states)["hit"] - other_bound.terms(rows, states)["hit"]).min() > 1


def test_events_keep_to_the_source(events, job):
    states = job.hypothesis.states(events.truth)
    assert np.linalg.norm([states[:, :3], job.hypothesis.far_ends(states)], axis=2).max() <= 10
    assert events.n_hits.min() >= 3 and events.n_hits.max() <= 1000


def test_merging_keeps_the_charge(job, detector, events):
    states = job.hypothesis.states(first(events, 50).truth)
    plain, merged = (
        Generator(
            load_job(job, {"simulate.readout.merge": ns}).simulate, detector, job.hypothesis
        ).at(states, np.random.default_rng(0))
        for ns in (0, 10)
    )
    np.testing.assert_array_equal(merged.total_charge, plain.n_hits)
    same_sensor = (np.diff(merged.owner) == 0) & (np.diff(merged.sensor) == 0)
    assert len(merged.time) < len(plain.time) and np.diff(merged.time)[same_sensor].min() >= 10


def test_effective_volume_of_one_sensor():
    source = {"energy": 10, "inelasticity": 1, "hits": [1, 1e6]}
    generator = Generator(
        *parts_of(
            {
                "detector": {"layout": "grid", "count": 1},
                "simulate": {"source": source, "light": {"absorption_length": 10}},
            }
        )
    )
    r = np.linspace(0, 1500, 150_001)
    expected = np.trapezoid(
        4 * np.pi * r**2 * -np.expm1(-96.14 * np.exp(-r / 10) / (r + 0.1) ** 2), r
    )
    volume, error = effective_volume(generator)
    assert (
        volume == pytest.approx(expected, abs=3 * error + 0.05 * expected)
        and error < 0.3 * expected
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [({"hits": [900, 901]}, "source.hits"), ({"energy": 900, "inelasticity": 0}, "track fits")],
)
def test_an_impossible_source_is_refused_and_does_not_hang(source, message):
    with pytest.raises(InputError, match=message):
        Generator(*parts_of({"simulate": {"source": source}})).generate(
            1000, np.random.default_rng(0)
        )


@pytest.mark.parametrize(
    ("recipe", "sensors"), [("sphere", 162), ("sunflower", 700), ("lighthouse", 5)]
)
def test_layouts(recipe, sensors):
    assert len(np.unique(load_job(recipe).build_detector().position, axis=0)) == sensors
