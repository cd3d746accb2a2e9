import numpy as np
import pytest

from rayfree.config.loading import load_job
from rayfree.simulators.generator import Generator
from rayfree.simulators.physical.tank import electron_steps, emit
from rayfree.simulators.physical.tank_optics import Tank, optical_property
from rayfree.simulators.source import Y90_END_POINT, draw_states

CLEAR = {"absorption_lengths": [1e9] * 4, "rayleigh_length": 1e12}
PERFECT = {"quantum_efficiency": [1] * 9, "collection_efficiency": 1}
DOWN = np.array([0, 0, 0, 0, 0, 0, -1.0, np.log(2e-3), 1])


def generator(caps="rings", **tank):
    changes = {
        "detector.caps": caps,
        "simulate.tank": tank,
        "simulate.readout.noise_rate": 0,
        "sweep": None,
    }
    job = load_job("wbls", changes)
    return Generator(job.simulate, job.build_detector(), job.hypothesis)


def medium(**tank):
    made = generator(**tank)
    return Tank.of(made.settings.tank, made.detector)


def photons(tank, mev=2.0, events=400):
    rng = np.random.default_rng(0)
    state = DOWN.copy()
    state[7] = np.log(mev * 1e-3)
    return np.vstack([emit(tank, electron_steps(tank, state, rng), rng) for _ in range(events)])


@pytest.mark.parametrize(
    ("mev", "path_cm", "count", "degrees"),
    [(1.5, 0.708, 162, 39.7), (2.0, 0.979, 249, 40.5), (2.28, 1.13, 298, 40.8)],
)
def test_range_cherenkov_yield_and_angle(mev, path_cm, count, degrees):
    tank = medium(concentration=1, light_yield=0, **PERFECT)
    state = np.r_[DOWN[:7], np.log(mev * 1e-3), 1]
    assert 100 * electron_steps(tank, state, np.random.default_rng(0))[:, 8].sum() == pytest.approx(
        path_cm, rel=0.02
    )
    made = photons(tank, mev)
    assert ((made[:, 7] > 300) & (made[:, 7] < 600)).sum() / 400 == pytest.approx(count, rel=0.04)
    np.testing.assert_allclose(np.degrees(np.arccos(-made[made[:, 3] == 0, 6])), degrees, atol=0.15)


def test_the_electron_scatters_as_it_should():
    tank = medium()
    rng = np.random.default_rng(0)
    steps = np.vstack([electron_steps(tank, DOWN, rng) for _ in range(2000)])
    light = np.maximum(1 - (steps[:, 7] * tank.medium.phase_index[400]) ** -2, 0)
    assert np.average(-steps[:, 6], weights=light) == pytest.approx(0.65, abs=0.03)


def test_scintillation_yield_decay_and_colour():
    made = photons(medium(concentration=5, phase_index=1.0001, **PERFECT))
    assert (
        len(made) / 400 == pytest.approx(2 * 770, rel=0.01)
        and abs(made[:, 4:7].mean(axis=0)).max() < 0.005
    )
    assert made[:, 3].mean() == pytest.approx(
        0.28 + 0.987 * 2.0 + 0.012 * 12.26 + 0.001 * 138.46 + 0.02, rel=0.02
    )
    early, late = np.histogram(made[:, 3], [2, 3, 4, 5])[0][[0, 2]]
    assert 2 / np.log(early / late) == pytest.approx(2.0, rel=0.04)
    assert made[:, 7].mean() == pytest.approx(389, abs=1)


def test_a_clear_tank_sees_its_solid_angle():
    clear = generator(
        concentration=10,
        phase_index=1.0001,
        transit_time_spread=0,
        late_pulses=0,
        **CLEAR,
        **PERFECT,
    )
    state = np.r_[0.2, 0, 0.3, DOWN[3:]]
    events = clear.at(np.tile(state, (500, 1)), np.random.default_rng(0))
    way = state[:3] - clear.detector.position
    d = np.linalg.norm(way, axis=1)
    solid_angle = 0.101**2 / 4 * (way * clear.detector.direction).sum(axis=1) / d**3
    seen = np.bincount(events.sensor, minlength=len(d)) / 500 / (2 * 1387)
    assert seen.sum() == pytest.approx(solid_angle.sum(), rel=0.02)
    np.testing.assert_allclose(seen, solid_angle, rtol=0.2)
    assert np.quantile(events.time - d[events.sensor] / 0.2164, 0.001) == pytest.approx(0, abs=0.3)


def test_absorbed_ultraviolet_comes_back_late():
    def hits(**tank):
        # The shares depend on the layout: light on the cone and re-emitted light meet different
        # PMTs.
        made = generator(caps="sunflower", concentration=1, light_yield=0, late_pulses=0, **tank)
        return len(made.at(np.tile(DOWN, (1500, 1)), np.random.default_rng(0)).time)

    escaped = hits(reemission=0)
    with_reemission = hits()
    clear = hits(**CLEAR)
    assert (
        escaped / clear == pytest.approx(0.67, abs=0.06) and 0.85 < with_reemission / clear < 1.05
    )


def test_y90_spectrum():
    job = load_job("wbls", {"test.source.energy": [1e-7, 0.01]}).for_test_events()
    mev = 1e3 * np.exp(
        draw_states(job.simulate.source, job.hypothesis, 200_000, np.random.default_rng(0))[:, 7]
    )
    assert 2.24 < mev.max() < 1e3 * Y90_END_POINT == pytest.approx(2.28)
    assert (mev > 1.5).mean() == pytest.approx(0.17, abs=0.007) and mev.mean() == pytest.approx(
        0.947, abs=0.01
    )


def test_optics_are_interpolated_and_coverage_falls_with_height():
    made = generator(concentration=3)
    assert optical_property(made.settings.tank, "light_yield") == (234 + 770) / 2
    side = made.detector.direction[:, 2] == 0
    assert (np.diff(np.unique(made.detector.position[side, 2], return_counts=True)[1]) < 0).all()
    assert ((made.detector.position * made.detector.direction).sum(axis=1) < 0).all()
