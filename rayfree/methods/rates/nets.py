"""The nets of the rates as torch modules, trained by maximum likelihood."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rayfree.backends.interface import charge_of
from rayfree.methods.interface import Architecture, NetShape
from rayfree.methods.rates.light import OF_OWN_PULSES, log_spread_density
from rayfree.methods.rates.readouts import Arriving
from rayfree.methods.rates.rows import DATUM, SENSOR, WEIGHT, RateRows
from rayfree.methods.torch_nets import Perceptron, Trainable

TRAITS = 6
MOST_DISPERSION = 1e5
NUISANCE_STEP = 0.1
SPREAD_NET = NetShape(2, 24)
SPREAD_COMPONENTS = 3
MAX_DEPTH_KNOTS = 256
OWN_SPREAD = 0.05  # the prior width of what one sensor has of its own


class SensorTable(nn.Module):
    """Each sensor's noise, efficiency and traits: its kind's, and in a medium that varies, its
    depth's and its own."""

    kind: Tensor
    knot: Tensor
    between: Tensor
    inherited: Tensor | None

    def __init__(self, rows: RateRows, noise_is_known: bool) -> None:
        super().__init__()
        detector = rows.detector
        self.absolute = rows.features.absolute
        self.noise_is_known = noise_is_known
        self.log_noise = math.log(rows.rates.noise)
        depth = detector.position[:, 2] - detector.position[:, 2].min()
        depth = depth / max(detector.pitch / 2, depth.max() / MAX_DEPTH_KNOTS)
        kind = np.searchsorted(detector.kinds, detector.kind).clip(max=len(detector.kinds) - 1)
        self.register_buffer("kind", torch.tensor(kind))
        self.register_buffer("knot", torch.tensor(depth.astype(int)))
        self.register_buffer("between", torch.tensor(depth % 1, dtype=torch.float32)[:, None])
        self.register_buffer("inherited", None)  # a parent model's table, which ours then corrects
        self.traits = TRAITS if self.absolute else min(len(detector.kinds) - 1, TRAITS)
        self.by_kind = nn.Parameter(torch.zeros(len(detector.kinds), 1 + self.traits))
        self.by_kind.data[:, 1:] = 0.3 * torch.randn(len(detector.kinds), self.traits)
        if self.absolute:
            self.by_depth = nn.Parameter(torch.zeros(int(depth.max()) + 2, TRAITS))
            # Of the noise, and of the efficiency.
            self.own = nn.Parameter(torch.zeros(len(detector), 2))

    def table(self) -> Tensor:
        """Returns (sensors, 2 + traits): the noise in hits per event, the ln efficiency, and the
        traits.
        """
        log_noise = 3 * self.by_kind[self.kind, :1]
        traits = self.by_kind[self.kind, 1:]
        log_gain = torch.zeros_like(log_noise)
        if self.absolute:
            traits = traits + torch.lerp(
                self.by_depth[self.knot], self.by_depth[self.knot + 1], self.between
            )
            # Not inputs of the nets, which could magnify them past any prior, and learn the events
            # by heart.
            log_noise = log_noise + OWN_SPREAD * self.own[:, :1]
            log_gain = OWN_SPREAD * self.own[:, 1:]
        log_noise = log_noise * (not self.noise_is_known)
        if self.inherited is None:
            return torch.cat([(log_noise + self.log_noise).exp(), log_gain, traits], 1)
        noise, rest = self.inherited.tensor_split([1], 1)
        return torch.cat([noise * log_noise.exp(), rest + torch.cat([log_gain, traits], 1)], 1)

    def inherit(self, table: np.ndarray) -> None:
        """Begin at a model's table, which has a row for each sensor or for each kind."""
        self.inherited = torch.tensor(table) if self.absolute else torch.tensor(table)[self.kind]
        self.by_kind.data.zero_()

    def penalty(self) -> Tensor | float:
        """Returns −ln of the prior, under which a sensor with few hits is like its neighbours."""
        if self.absolute:
            return 0.5 * (self.own**2).sum() + 10 * (self.by_depth.diff(dim=0) ** 2).sum()
        return 0.0


class Columns(NamedTuple):
    """One emitter's part of some training rows."""

    name: str
    inputs: Tensor
    given: Tensor  # HitNet's further inputs
    log_rough: Tensor
    delay: Tensor


class RateNets(Trainable):
    """A HitNet and a ChargeNet for each emitter.

    `sample` holds training rows, from which inputs are standardised.
    """

    parts = (("hit", "charge"),)  # each term needs both nets, so both are kept from one epoch

    def __init__(
        self, rows: RateRows, architecture: Architecture, sample: dict[str, Tensor], hits: int
    ) -> None:
        """`hits` is their number in the training events, against which priors are weighed."""
        super().__init__()
        self.rows = rows
        self.hits = hits
        self.step = rows.rates.pulses.lone_photon
        self.sensors = SensorTable(rows, architecture.noise_is_known)
        self.log_dispersion = nn.Parameter(torch.tensor([math.log(50.0) / 3]))
        self.hit = nn.ModuleDict()
        self.charge = nn.ModuleDict()
        self.spread = nn.ModuleDict()
        nuisances = len(rows.rates.nuisances)
        # What each does to every sensor's ln noise and ln efficiency.
        self.by_nuisance = nn.Parameter(torch.zeros(2, nuisances)) if nuisances else None
        weight = sample["charge"][:, WEIGHT]
        seen = (sample["charge"][:, DATUM].clamp(max=50) * weight).sum() + 1e-3
        emitters = zip(self._emitters(sample["charge"]), self._emitters(sample["hit"]), strict=True)
        for of_pairs, of_hits in emitters:
            name = of_pairs.name
            traits = torch.randn(len(weight), self.sensors.traits)
            inputs = torch.cat([of_pairs.inputs, traits], 1)
            hit_inputs = inputs
            if rows.given:
                hit_inputs = torch.cat([of_hits.inputs, traits, of_hits.given], 1)
            self.hit[name] = _mixture_net(
                hit_inputs,
                architecture.hitnet,
                rows.rates.time_components,
                bool(rows.given),
                nuisances,
            )
            charge = self.charge[name] = Perceptron(inputs, architecture.chargenet, 1, nuisances)
            charge.layers[-1].weight.data *= 0.1
            charge.layers[-1].bias.data[:] = (
                0.3 * seen / (of_pairs.log_rough.exp() @ weight)
            ).log()
            if "spread" in rows.readout.nets:
                self.spread[name] = _mixture_net(
                    hit_inputs[:, :-OF_OWN_PULSES], SPREAD_NET, SPREAD_COMPONENTS, False, nuisances
                )

    def _emitters(self, rows: Tensor) -> list[Columns]:
        per_emitter = []
        start = 0
        for name, count in self.rows.inputs.items():
            sizes = [count, self.rows.given, 1, 1]
            inputs, given, log_rough, delay = rows[:, start : start + sum(sizes)].split(sizes, 1)
            per_emitter.append(Columns(name, inputs, given, log_rough[:, 0], delay[:, 0]))
            start += sum(sizes)
        return per_emitter

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        """Returns the hit term and the charge term of −log L, per hit."""
        rows = torch.cat([batch["hit"], batch["charge"]])
        hits = len(batch["hit"])
        own = self.sensors.table().index_select(0, rows[:, SENSOR].long())
        noise = own[:, 0]
        log_gain = own[:, 1]
        nuisances = rows[:, SENSOR - len(self.rows.rates.nuisances) : SENSOR]
        if self.by_nuisance is not None:
            more_noise, more_light = NUISANCE_STEP * self.by_nuisance @ nuisances.T
            noise = noise * more_noise.exp()
            log_gain = log_gain + more_light
        lights = []
        spreads = []
        expected = noise[hits:]
        for name, inputs, given, log_rough, delay in self._emitters(rows):
            inputs = torch.cat([inputs, own[:, 2:]], 1)
            charge = charge_of(
                torch, self.charge[name](inputs, nuisances)[:, 0] + log_rough + log_gain
            )
            inputs = (
                torch.cat([inputs[:hits], given[:hits]], 1) if self.rows.given else inputs[:hits]
            )
            outputs = _unbound(self.hit[name](inputs, nuisances[:hits]))
            lights.append(Arriving(charge[:hits], outputs, delay[:hits]))
            expected = expected + charge[hits:]
            if self.spread:
                spreads.append(self._log_spread_density(name, inputs, nuisances[:hits]))
        later = rows[:hits, DATUM]
        seen = rows[hits:, DATUM]
        weight = rows[:, WEIGHT]
        log_density = self.rows.readout.log_density(torch, lights, noise[:hits], later)
        if spreads:
            charges = torch.stack([charge.detach() for charge, _, _ in lights])
            log_density = log_density + (charges * torch.stack(spreads)).sum(0) / charges.sum(0)
        # Counts come in steps of a lone photon. Otherwise the dispersion would have to explain why
        # so many sensors are dark, and would discount the bright ones for it.
        of_counts = (seen / self.step, expected / self.step, self.dispersion() / self.step)
        charge_loss = weight[hits:] @ _negative_binomial(*of_counts) / hits
        prior = self.sensors.penalty() / self.hits if self.training else 0.0
        return torch.stack([-weight[:hits] @ log_density / hits, charge_loss + prior])

    def _log_spread_density(self, emitter: str, inputs: Tensor, nuisances: Tensor) -> Tensor:
        """Returns ln p of the pulses' spread, which is zero for a sensor with one pulse."""
        has_later, spread = inputs[:, -OF_OWN_PULSES:].unbind(1)
        outputs = self.spread[emitter](inputs[:, :-OF_OWN_PULSES], nuisances)
        return has_later * log_spread_density(torch, _unbound(outputs), spread)

    def dispersion(self) -> Tensor:
        """Returns k, from 1 up. It falls while the nets are poor, and a clamp would trap it."""
        return 1 / (torch.sigmoid(-3 * self.log_dispersion) + 1 / MOST_DISPERSION)

    @torch.no_grad()
    def load(self, weights: Mapping[str, np.ndarray], only_nuisances: bool) -> None:
        for name, module in self.named_modules():
            if isinstance(module, Perceptron):
                module.load(weights, f"{name}.relative.")
        self.sensors.inherit(weights["sensors"])
        # One that is to be trained on must not start where the sigmoid is flat.
        most = 1 - 1e-7 if only_nuisances else 0.9
        sigmoid = np.clip(1 / float(weights["dispersion"][0]) - 1 / MOST_DISPERSION, 1e-12, most)
        self.log_dispersion[:] = math.log(1 / sigmoid - 1) / 3
        if self.by_nuisance is not None and "by_nuisance" in weights:
            self.by_nuisance[:] = torch.tensor(weights["by_nuisance"]) / NUISANCE_STEP
        for name, parameter in self.named_parameters():
            parameter.requires_grad_(name.endswith("by_nuisance") or not only_nuisances)

    @torch.no_grad()
    def export(self, name: str) -> dict[str, np.ndarray]:
        kinds: Any = (
            {"hit": self.hit, "spread": self.spread} if name == "hit" else {name: self.charge}
        )
        weights = {}
        for kind, nets in kinds.items():
            for emitter, net in nets.items():
                for key, value in net.export().items():
                    weights[f"{kind}.{emitter}.relative.{key}"] = value
        table = self.sensors.table().cpu().numpy()
        if not self.sensors.absolute:  # a row for each kind
            table = table[np.unique(self.sensors.kind.cpu().numpy(), return_index=True)[1]]
        if self.by_nuisance is not None:
            weights["by_nuisance"] = NUISANCE_STEP * self.by_nuisance.cpu().numpy()
        return weights | {"sensors": table, "dispersion": self.dispersion().cpu().numpy()}


def _mixture_net(
    sample: Tensor, shape: NetShape, count: int, with_odds: bool, nuisances: int
) -> Perceptron:
    """Its `count` components start out from narrow to wide, each later than the last."""
    steps = np.linspace(0, 2, count)
    centres = np.interp(steps, [0, 1, 2], [0.3, 1.5, 3.0]).tolist()
    sharpness = np.interp(steps, [0, 1, 2], [0.5, 0.2, 0.0]).tolist()
    first_outputs = [0.0] * count + centres + sharpness + [0.0] * with_odds
    net = Perceptron(sample, shape, len(first_outputs), nuisances)
    net.layers[-1].weight.data *= 0.1
    net.layers[-1].bias.data[:] = torch.tensor(first_outputs)
    return net


def _unbound(outputs: Tensor) -> tuple[Tensor, ...]:
    return outputs.T.contiguous().unbind(0)


def _negative_binomial(seen: Tensor, expected: Tensor, k: Tensor) -> Tensor:
    """Returns −ln P(seen), less its value for a Poisson count at its own mean."""
    wide = k.double()  # the two log gammas nearly cancel
    constant = (torch.lgamma(wide) - torch.lgamma(seen + wide) + seen * wide.log()).float()
    return (
        (seen + k) * torch.log1p(expected / k)
        - seen * (expected.log() + 1)
        + torch.xlogy(seen, seen)
        + constant
    )
