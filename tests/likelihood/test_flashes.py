"""Light that comes later from another cause is left out, and an event's own light is not."""

from dataclasses import replace

import numpy as np
import pytest

from rayfree.data.events import Events
from rayfree.likelihood.flashes import in_later_flashes
from rayfree.model.flashes import Flashes

SPEED = 0.22  # m/ns
WAYS = np.random.default_rng(0).normal(size=(3000, 3))
SENSORS = 15 * WAYS / np.linalg.norm(WAYS, axis=1, keepdims=True)
# A tenth of the light is scattered, evenly over 160 ns. There are 40 hits of noise in 1,280 ns.
FLASHES = Flashes(light_speed=SPEED, bin_width=8, noise=0.25, tail=(0.005,) * 18 + (0,), dimmest=40)


def flash(rng, hits, vertex, time):
    sensor = rng.choice(len(SENSORS), hits, replace=False)
    direct = time + np.linalg.norm(SENSORS[sensor] - vertex, axis=1) / SPEED
    scattering = rng.uniform(0, 160, hits) * (rng.random(hits) < 0.1)
    return sensor, direct + rng.normal(0, 2, hits) + scattering


def event_with(rng, *flashes):
    """Returns an event, and each hit's cause: 0 for noise, and then each flash's number."""
    parts = [(rng.choice(len(SENSORS), 40), rng.uniform(-300, 980, 40)), *flashes]
    sensor, time = map(np.concatenate, zip(*parts, strict=True))
    cause = np.arange(len(parts)).repeat([len(part[0]) for part in parts])
    offsets = np.array([0, len(time)])
    return Events(np.zeros(1, int), offsets, sensor, time, np.ones(len(time))), cause


@pytest.mark.parametrize(("first", "later"), [(800, 200), (120, 300)])
def test_a_decay_is_left_out_though_it_may_outshine_its_muon(first, later):
    rng = np.random.default_rng(1)
    for _ in range(20):
        vertex = rng.uniform(-6, 6, 3)
        decay = flash(rng, later, vertex + rng.normal(size=3), rng.uniform(200, 800))
        event, cause = event_with(rng, flash(rng, first, vertex, 0), decay)
        is_left_out = in_later_flashes(event, SENSORS, FLASHES)
        assert is_left_out[cause == 2].mean() > 0.9 and not is_left_out[cause == 1].any()


def test_a_single_flash_keeps_every_hit_on_any_clock():
    rng = np.random.default_rng(2)
    for hits in np.geomspace(20, 2500, 60).astype(int):
        event, _ = event_with(rng, flash(rng, hits, rng.uniform(-6, 6, 3), 0))
        later = replace(event, time=event.time + 1e6)
        assert not in_later_flashes(later, SENSORS, FLASHES).any()
