"""The functions of one row that the likelihood of rates sums, and their compiled sums."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

from rayfree.backends.interface import FIELDS, Backend, Layers, Net, Row, RowSum, charge_of
from rayfree.likelihood.live_time import Gaps
from rayfree.likelihood.trained import MakeBackend, each_particle
from rayfree.methods.rates.context import SPREAD
from rayfree.methods.rates.light import (
    OF_OWN_PULSES,
    Emission,
    emission,
    log_spread_density,
    mixture,
)
from rayfree.methods.rates.readouts import Arriving, Photons, readout_of
from rayfree.model.folder import Model
from rayfree.model.rates import Rates
from rayfree.sources.vectors import Array, Vector

# The fields of `Row.more`. Nuisances and a context end it.
BLUR, LATER, NOISE, LOG_GAIN, TRAITS = range(5)
BUNCH = 6  # hits of one sensor that may share a row, and so its geometry and its nets


class Expected(NamedTuple):
    """One emitter's light at a sensor."""

    emitter: str
    inputs: list[Array]  # of its nets
    charge: Array  # Λ
    emission: Emission


class Sums(NamedTuple):
    """Over the rows of an event."""

    hit: Backend
    bunch: Backend  # of rows that each hold several hits
    charge: Backend
    total: Backend  # Σ Λ, for rows with no charge
    spread: Backend  # of each sensor's later pulses, for a source with bursts


@dataclass(frozen=True, eq=False)
class RateTerms:
    """It holds the terms of these emitters of each of so many particles."""

    model: Model
    emitters: tuple[str, ...]
    particles: int = 1

    @property
    def rates(self) -> Rates:
        assert self.model.metadata.rates
        return self.model.metadata.rates

    @cached_property
    def readout(self) -> Photons:
        return readout_of(self.model.metadata.features, self.rates)

    @cached_property
    def nets(self) -> dict[tuple[str, str], Layers]:
        every_emitter = self.model.metadata.hypothesis.light_source.emitters()
        names = [(net, emitter) for net in self.readout.nets for emitter in every_emitter]
        return {name: self.model.layers(*name) for name in names}

    @property
    def _traits_end(self) -> int:
        return NOISE + self.model.weights["sensors"].shape[1]

    @property
    def _context_start(self) -> int:
        return self._traits_end + len(self.rates.nuisances)

    @property
    def nuisance_fields(self) -> slice:
        """Returns the place of the nuisances among all fields of a row."""
        return slice(FIELDS + self._traits_end, FIELDS + self._context_start)

    def nuisances(self, row: Row) -> list[Array]:
        """Returns the last inputs of every net."""
        return list(row.more[self._traits_end : self._context_start])

    def compiled(self, backend: MakeBackend) -> Sums:
        widest = max(len(bias) for layers in self.nets.values() for _, bias in layers)
        state_size = self.model.metadata.hypothesis.state_size * self.particles
        fields = self._context_start + self.readout.context_size
        dispersion = float(self.model.weights["dispersion"][0])
        row_sum = partial(RowSum, state_size=state_size, widest_layer=widest, more_fields=fields)
        return Sums(
            hit=backend(row_sum(self.log_density)),
            bunch=backend(row_sum(self._log_densities, more_fields=fields + 2 * BUNCH)),
            charge=backend(row_sum(self.log_charge, poisson=True, dispersion=dispersion)),
            total=backend(row_sum(self.log_charge, poisson=True)),
            spread=backend(row_sum(self._log_spread_density)),
        )

    def expected(self, xp: Any, net: Net, state: Vector, row: Row) -> list[Expected]:
        features = self.model.metadata.features
        lights = []
        for particle in each_particle(state, self.particles):
            for emitter in self.emitters:
                rough = emission(emitter, features, self.rates, xp, particle, row, row.more[BLUR])
                inputs = [*rough.inputs, *row.more[TRAITS : self._traits_end]]
                log_rough = rough.log_rough + row.more[LOG_GAIN]
                correction = net(self.nets["charge", emitter], inputs + self.nuisances(row))[0]
                charge = charge_of(xp, correction + log_rough)
                lights.append(Expected(emitter, inputs, charge, rough))
        return lights

    def hit_inputs(self, xp: Any, light: Expected, row: Row) -> list[Array]:
        context = row.more[self._context_start :]
        return [
            *light.inputs,
            *self.readout.given_inputs(xp, light.emission, row.more[LATER], context),
        ]

    def _log_spread_density(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """Each emitter has its say by its share of the light."""
        spread = row.more[self._context_start + SPREAD]
        lights = self.expected(xp, net, state, row)
        total = weighted = 0.0
        for light in lights:
            inputs = self.hit_inputs(xp, light, row)[:-OF_OWN_PULSES] + self.nuisances(row)
            log_density = log_spread_density(
                xp, net(self.nets["spread", light.emitter], inputs), spread
            )
            if len(lights) == 1:
                return log_density
            total = total + light.charge
            weighted = weighted + light.charge * log_density
        return weighted / total

    def log_charge(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """Returns ln Λ_s, noise included."""
        charges = [light.charge for light in self.expected(xp, net, state, row)]
        return xp.log(sum(charges, row.more[NOISE] + 1e-20))

    def live_share(self, xp: Any, net: Net, state: Vector, row: Row, gaps: Gaps) -> Array:
        """Returns the share of a sensor's light and noise that comes outside its gaps."""
        per_scale = 1 / self.model.metadata.features.time_scale
        total = row.more[NOISE] + 1e-20
        live = gaps.noise_share * total
        for light in self.expected(xp, net, state, row):
            inputs = self.hit_inputs(xp, light, row) + self.nuisances(row)
            shape = net(self.nets["hit", light.emitter], inputs)
            share = 1.0
            for sign, times in ((-1, gaps.starts), (1, gaps.ends)):
                for time in times:
                    u = xp.arcsinh((time - light.emission.arrival) * per_scale)
                    share = share + sign * mixture(xp, shape, u, with_survival=True)[1]
            total = total + light.charge
            live = live + light.charge * share
        return live / total

    def log_density(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """Returns ln p_s(t), per ns."""
        return self._at_times(xp, net, state, row, [row.datum])[0]

    def _log_densities(self, xp: Any, net: Net, state: Vector, row: Row) -> Array:
        """Returns Σ n ln p_s(t) over a row that ends in `BUNCH` times and their photons."""
        times = row.more[-2 * BUNCH : -BUNCH]
        photons = row.more[-BUNCH:]
        plain_row = row._replace(more=row.more[: -2 * BUNCH])
        logs = self._at_times(xp, net, state, plain_row, times)
        first, *rest = (count * log for count, log in zip(photons, logs, strict=True))
        return sum(rest, first)

    def _at_times(self, xp: Any, net: Net, state: Vector, row: Row, times: Vector) -> list[Array]:
        lights = self.expected(xp, net, state, row)
        shapes = [
            net(
                self.nets["hit", light.emitter],
                self.hit_inputs(xp, light, row) + self.nuisances(row),
            )
            for light in lights
        ]
        logs = []
        for time in times:
            delayed = [
                Arriving(light.charge, shape, time - light.emission.arrival)
                for light, shape in zip(lights, shapes, strict=True)
            ]
            noise = row.more[NOISE]
            logs.append(self.readout.log_density(xp, delayed, noise, row.more[LATER]))
        return logs
