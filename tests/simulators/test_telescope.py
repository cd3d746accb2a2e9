"""The simulator of open water and ice, against answers that are known without it."""

import numpy as np
import pytest
from helpers import simulated

from rayfree import InputError
from rayfree.config.loading import load_job
from rayfree.data.detector import Detector
from rayfree.simulators.generator import Generator
from rayfree.simulators.physical import particles
from rayfree.simulators.physical.light import pulses_of
from rayfree.simulators.physical.media import MEDIA
from rayfree.simulators.physical.modules import Modules
from rayfree.simulators.physical.noise import noise_of
from rayfree.simulators.physical.photons import FRANK_TAMM, LIGHT_SPEED, SHORTEST, WAVELENGTHS
from rayfree.simulators.physical.pmts import PMTS
from rayfree.simulators.physical.pulses import add_pulses

PMT = PMTS["km3net"]
WATER = MEDIA["arca"].optics
UP = {"x": 0.0, "y": 0.0, "z": 0.0, "t": 0.0, "azimuth": 0.0, "zenith": np.pi}
STRINGS = {
    "detector": {"layout": "strings", "strings": 7, "string_spacing": 20, "count": 8},
    "hypothesis": {"source": "line"},
    "simulate": {
        "telescope": {},
        "source": {"margin": 10, "energy": [20, 2000], "spectrum": "log_uniform", "hits": [1, 1e5]},
    },
}


def modules_at(centres):
    """Each has 31 PMTs that face all ways."""
    n = np.arange(31)
    z = 1 - (2 * n + 1) / 31
    across = np.sqrt(1 - z**2)
    facing = np.column_stack([across * np.cos(2.4 * n), across * np.sin(2.4 * n), z])
    position = np.concatenate([centre + 0.2 * facing for centre in np.array(centres, float)])
    return Detector.of(position, direction=np.tile(facing, (len(centres), 1)))


def light(detector, count, source="line", telescope=None, **values):
    job = load_job({"hypothesis": {"source": source}, "simulate": {"telescope": telescope or {}}})
    states = job.hypothesis.states(UP | values).repeat(count, axis=0)
    generator = Generator(job.simulate, detector, job.hypothesis)
    return generator.light(states, np.inf, np.random.default_rng(0))


def test_a_muon_in_clear_water_gives_the_light_of_frank_and_tamm_on_its_cone():
    distance = 8.0
    sine = np.sqrt(1 - WATER.phase_index**-2)
    facing = [-sine[440], 0, -np.sqrt(1 - sine[440] ** 2)]
    detector = Detector.of([[distance, 0, 0]], direction=[facing])
    job = load_job({"hypothesis": {"source": "line"}, "simulate": {"telescope": {"scattering": 0}}})
    simulator = job.simulate.made_simulator()
    optics = simulator._optics(1.0, 1.0)

    photons = FRANK_TAMM * sine**2 / WAVELENGTHS**2 * PMT.area
    arriving = photons * np.exp(-distance / sine * WATER.absorption) / (2 * np.pi * distance * sine)

    bare = particles.Track(-500.0, 500.0, np.array([-500.0, 500]), np.zeros(2), *np.zeros((2, 0)))
    quiet = PMT._replace(afterpulse_share=0.0, late_share=0.0, charge_spread=0.0)
    modules = Modules.of(detector, PMT)
    rng = np.random.default_rng(0)
    line = (0.0, 0.0, 0.0), (0.0, 0.0, 1.0)
    pulses = [pulses_of(optics, modules, quiet, bare, *line, rng) for _ in range(6000)]
    mean = -np.log(np.mean([not len(own) for own in pulses]))
    assert mean == pytest.approx(arriving[SHORTEST:].sum() * PMT.acceptance[-1], rel=0.06)

    cosine = 1 / WATER.phase_index[440]
    direct = distance * (1 / WATER.speed[440] - cosine / LIGHT_SPEED) / sine[440]
    assert np.median(np.concatenate(pulses)[:, 1]) == pytest.approx(direct, abs=1)


def test_a_shower_shines_at_the_cherenkov_angle_in_proportion_to_its_energy():
    angles = np.radians([10, 42, 90, 150])
    detector = modules_at(40 * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)]))
    dim, bright = (light(detector, count, "point", energy=e) for count, e in ((900, 30), (300, 90)))
    forward, on_cone, aside, behind = np.bincount(dim.sensor // 31, dim.charge)
    assert on_cone > 1.5 * forward > 1.5 * aside > 3 * behind > 0
    assert bright.charge.sum() == pytest.approx(dim.charge.sum(), rel=0.12)


def test_bunches_keep_the_light_of_a_bright_module():
    icecube = {"sensor": "icecube", "scattering": 3}
    detector = Detector.of([[150, 0, 100]])
    dim, bright = (
        light(detector, n, "point", icecube, energy=e) for n, e in ((3000, 2e4), (6, 2e8))
    )
    assert bright.n_hits.mean() < bright.total_charge.mean() / 2
    assert bright.total_charge.mean() == pytest.approx(1e4 * dim.total_charge.mean(), rel=0.2)


@pytest.mark.parametrize(("energy", "loss"), [(100, 0.28), (1e4, 3.7), (1e6, 390)])
def test_muons_lose_what_the_tables_of_water_say(energy, loss):
    rng = np.random.default_rng(0)
    lost = [energy - particles._losses(energy, 20.0, -1.0, 1.0, rng)[3] for _ in range(60_000)]
    assert np.mean(lost) / 20 == pytest.approx(loss, rel=0.12)


def test_a_muon_stops_after_its_range():
    rng = np.random.default_rng(0)
    stops = [particles.track_of(20.0, 0.0, (-300.0, 900.0), 1.0, rng).stop for _ in range(200)]
    assert np.mean(stops) == pytest.approx(76, rel=0.05)  # Groom's range at 20 GeV


def test_pulses_merge_saturate_and_have_a_threshold():
    def charges(*bunches, pmt=PMT):
        exact = pmt._replace(jitter=0.0, late_share=0.0, afterpulse_share=0.0, charge_spread=0.0)
        rows = np.array([(0, time, size) for time, size in bunches], float)
        rng = np.random.default_rng(0)
        pulses, made = add_pulses(exact, np.zeros(1, int), rows, np.empty((1, 3)), 0, rng)
        return pulses[:made, 2].round(1).tolist()

    assert charges((0, 1), (100, 1)) == [1, 1]
    assert charges((0, 1), (1, 1)) == [2]
    assert charges((0, 1e4), (300, 1)) == [54.2, 1]
    assert charges((0, 0.1)) == []
    assert charges((0, 1), (4, 1), (6, 1), pmt=PMTS["icecube"]) == [2, 1]


def test_potassium_lights_neighbours_together():
    detector = modules_at([[0, 0, 0], [0, 0, 9]])
    modules = Modules.of(detector, PMT)
    rng = np.random.default_rng(0)
    singles = noise_of(
        modules, PMT._replace(coincidence_rates=np.zeros(4)), np.full(62, 7e3), 1e6, 50, rng
    )
    assert singles.n_hits.mean() == pytest.approx(62 * 7 * 0.97, rel=0.03)
    decays = noise_of(modules, PMT, np.zeros(62), 1e4, 40_000, rng)
    pairs = decays.take(decays.n_hits == 2)
    assert len(pairs) == pytest.approx(2 * 568 * 0.4 * 0.94, rel=0.15)
    one, other = pairs.sensor.reshape(-1, 2).T
    assert (detector.direction[one] * detector.direction[other]).sum(axis=1).mean() > 0.35
    assert np.median(abs(np.diff(pairs.time)[::2])) < 3


def test_modules_strings_and_the_pitch_between_them():
    detector = modules_at([[x, 0, z] for x in (0, 20) for z in (0, 9, 18)])
    assert np.bincount(detector.module).tolist() == [31] * 6
    assert np.bincount(detector.string).tolist() == [93] * 2
    assert detector.pitch == pytest.approx(9, abs=0.4)
    close = modules_at([[x, 0.03 * z, z] for x in (0, 2, 20, 40, 60) for z in (0, 9, 18)])
    assert np.bincount(close.string).tolist() == [93] * 5
    wall = load_job({"detector": {"layout": "cylinder", "radius": 2, "spacing": 0.3}})
    assert not wall.build_detector().has_modules


@pytest.mark.parametrize("simulator", [{}, {"simulate.telescope": None}])
def test_muons_have_the_energies_that_were_asked_for(simulator):
    job = load_job(STRINGS, simulator | {"simulate.source.hits": [3, 1e5]})
    energy = simulated(job, 300).truth["energy"]
    assert np.histogram(np.log10(energy / 20), 4, (0, 2))[0].min() > 25


def test_a_cut_that_leaves_out_some_energies_is_refused():
    job = load_job(
        STRINGS, {"simulate.source.hits": [400, 1e5], "simulate.source.energy": [20, 1e6]}
    )
    with pytest.raises(InputError, match=r"asks for events of 20\S* to \d+.* but none of"):
        Generator(job.simulate, job.build_detector(), job.hypothesis).check()


def test_muons_start_and_stop_where_their_truth_says():
    job = load_job(STRINGS, {"simulate.telescope": {"starting": 0.5, "noise_rate": 0}})
    events = simulated(job, 400, energy=[20, 40])
    starts = np.isfinite(events.truth["t_start"])
    assert 0.35 < starts.mean() < 0.65 and np.isfinite(events.truth["t_stop"]).mean() > 0.5
    assert not (events.time < events.truth["t_start"][events.owner] - 10).any()


def test_the_optics_are_nuisances():
    job = load_job(
        STRINGS, {"hypothesis.nuisances": ["absorption"], "simulate.telescope.spread": 1.2}
    )
    detector = modules_at([[100, 0, 0]])
    generator = Generator(job.simulate, detector, job.hypothesis)
    states = job.hypothesis.states(UP | {"energy": 300.0}).repeat(6000, axis=0)
    events = generator.light(states, np.inf, np.random.default_rng(0))
    factor = events.columns["absorption"]
    clear, murky = (np.mean(events.n_hits[mask] > 0) for mask in (factor < 0.95, factor > 1.05))
    assert clear > 1.4 * murky
    with pytest.raises(InputError, match="varies absorption and scattering"):
        Generator(
            job.simulate, detector, load_job(job, {"hypothesis.nuisances": ["gain"]}).hypothesis
        )
