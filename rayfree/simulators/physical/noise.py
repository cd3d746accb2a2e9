"""The pulses that come from no particle: single ones, and the coincidences of ⁴⁰K's decays."""

from __future__ import annotations

import numpy as np

from rayfree.data.events import Events, offsets_of, owners
from rayfree.simulators.physical.modules import Modules
from rayfree.simulators.physical.pmts import Pmt

NEIGHBOURLY = 3.0  # two PMTs see one decay as often as e^(NEIGHBOURLY · the cosine between them)


def noise_of(
    modules: Modules,
    pmt: Pmt,
    rates: np.ndarray,
    window: float,
    count: int,
    rng: np.random.Generator,
) -> Events:
    """Returns so many events, with times from 0 to `window` in ns.

    `rates` has each sensor's single pulses, in Hz.
    """
    means = 1e-9 * window * rates[modules.sensor] * (modules.efficiency > 0)
    owner = [owners(rng.poisson(means.sum(), count))]
    own = [np.searchsorted(means.cumsum(), means.sum() * rng.random(len(owner[0])))]
    time = [window * rng.random(len(owner[0]))]
    for fold, rate in enumerate(pmt.coincidence_rates, 2):
        large = np.flatnonzero(np.diff(modules.offsets) >= fold)
        event = owners(rng.poisson(1e-9 * window * rate * len(large), count))
        if len(event):
            own.append(_neighbours(modules, rng.choice(large, len(event)), fold, rng).ravel())
            owner.append(event.repeat(fold))
            time.append(window * rng.random(len(event)).repeat(fold))

    every_owner, every_own, every_time = map(np.concatenate, (owner, own, time))
    order = np.argsort(every_owner, kind="stable")
    charge = rng.normal(1, pmt.charge_spread, len(order)).astype(np.float32)
    events = Events(
        np.arange(count),
        offsets_of(np.bincount(every_owner, minlength=count)),
        modules.sensor[every_own[order]].astype(np.int32),
        rng.normal(every_time[order], pmt.jitter),
        charge,
    )
    return events.keep_hits((charge >= pmt.threshold) & (modules.efficiency[every_own[order]] > 0))


def _neighbours(
    modules: Modules, module: np.ndarray, fold: int, rng: np.random.Generator
) -> np.ndarray:
    """Returns PMTs (decays, fold) of each decay's module: any one, and others that face its way."""
    first = modules.offsets[module]
    sizes = modules.offsets[module + 1] - first
    every = (first[:, None] + np.arange(sizes.max())).clip(max=len(modules.sensor) - 1)
    nearest = modules.facing[first + rng.integers(sizes)]
    log_odds = NEIGHBOURLY * np.einsum("dpk,dk->dp", modules.facing[every], nearest)
    log_odds[np.arange(sizes.max()) >= sizes[:, None]] = -np.inf
    likeliest = np.argsort(-log_odds - rng.gumbel(size=log_odds.shape), axis=1)
    return np.take_along_axis(every, likeliest[:, :fold], axis=1)
