"""Drawing events from learned rates, which lets a model stand in for its simulation."""

from __future__ import annotations

import numpy as np

from rayfree.backends.interface import Row, numpy_net
from rayfree.methods.rates.light import mixture_draw
from rayfree.methods.rates.likelihood import RateLikelihood
from rayfree.methods.rates.terms import LATER, NOISE, Expected, RateTerms


def draw_hits(
    likelihood: RateLikelihood, states: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draws photons and noise. Returns each state's number of hits, and their sensors and times."""
    on = np.flatnonzero(likelihood.detector.on)
    row = Row.of(list(likelihood.sensors.rows[on].T))
    window = likelihood.noise_window
    counts = []
    sensors = []
    times = []
    for state in states.astype(np.float32):
        noisy = np.repeat(np.arange(len(on)), rng.poisson(row.more[NOISE]))
        opens = likelihood.hypothesis.values(state).get("t", 0.0) - rng.uniform(0.2, 0.4) * window
        sensors.append(on[noisy])
        times.append(opens + window * rng.random(len(noisy)))
        counts.append(len(noisy))
        for light in likelihood.terms.expected(np, numpy_net, list(state), row):
            lit, time = _draw_photons(likelihood.terms, light, row, rng)
            sensors.append(on[lit])
            times.append(time)
            counts[-1] += len(lit)
    hit_sensors = np.concatenate(sensors).astype(np.int32)
    return np.array(counts, np.int64), hit_sensors, np.concatenate(times)


def _draw_photons(
    terms: RateTerms, light: Expected, row: Row, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws one emitter's photons. Returns each one's place among the rows, and its time."""
    readout = terms.readout
    photons = np.asarray(rng.poisson(light.charge))
    lit = np.repeat(np.arange(len(photons)), photons)

    fields = list(row.more)
    fields[LATER] = (photons - 1).clip(0)
    inputs = terms.hit_inputs(np, light, row._replace(more=fields)) + terms.nuisances(row)
    inputs = [np.broadcast_to(values, len(photons))[lit] for values in inputs]
    outputs = readout.mixture_outputs(numpy_net(terms.nets["hit", light.emitter], inputs))

    delays = readout.time_scale * np.sinh(mixture_draw(outputs, rng))
    return lit, light.emission.arrival[lit] + readout.drawn_delays(delays, lit)
