"""The nets of the rates as torch modules, trained by maximum likelihood."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rayfree.backends.interface import charge_of
from rayfree.methods.interface import Architecture
from rayfree.methods.rates.light import log_time_density
from rayfree.methods.rates.rows import DATUM, SENSOR, WEIGHT, RateRows
from rayfree.methods.torch_nets import Perceptron, Trainable

COMPONENTS = 3
TRAITS = 6
MAX_DEPTH_KNOTS = 256
OWN_SPREAD = 0.05  # the prior width of what one sensor has of its own


class Sensors(nn.Module):
    """Each sensor's noise, efficiency and traits: its kind's, and in a medium that varies, its
    depth's and its own."""

    kind: Tensor
    knot: Tensor
    between: Tensor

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
        self.traits = TRAITS if self.absolute else min(len(detector.kinds) - 1, TRAITS)
        self.by_kind = nn.Parameter(torch.zeros(len(detector.kinds), 1 + self.traits))
        self.by_kind.data[:, 1:] = 0.3 * torch.randn(len(detector.kinds), self.traits)
        if self.absolute:
            self.by_depth = nn.Parameter(torch.zeros(int(depth.max()) + 2, TRAITS))
            # Of the noise, and of the efficiency.
            self.own = nn.Parameter(torch.zeros(len(detector), 2))

    def table(self) -> Tensor:
        """(sensors, 2 + traits): the noise in hits per event, the ln efficiency, and the traits."""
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
        return torch.cat(
            [(log_noise * (not self.noise_is_known) + self.log_noise).exp(), log_gain, traits], 1
        )

    def penalty(self) -> Tensor | float:
        """−ln of the prior, under which a sensor with few hits stays like its neighbours."""
        if self.absolute:
            return 0.5 * (self.own**2).sum() + 10 * (self.by_depth.diff(dim=0) ** 2).sum()
        return 0.0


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
        self.sensors = Sensors(rows, architecture.noise_is_known)
        self.log_dispersion = nn.Parameter(torch.tensor([math.log(50.0) / 3]))
        self.hit = nn.ModuleDict()
        self.charge = nn.ModuleDict()
        seen = (sample["charge"][:, DATUM].clamp(max=50) * sample["charge"][:, WEIGHT]).sum() + 1e-3
        for name, inputs, log_rough, _ in self._emitters(sample["charge"]):
            inputs = torch.cat([inputs, torch.randn(len(inputs), self.sensors.traits)], 1)
            hit = Perceptron(inputs, architecture.hitnet, 3 * COMPONENTS)
            charge = Perceptron(inputs, architecture.chargenet)
            for net in (hit, charge):
                net.layers[-1].weight.data *= 0.1
            hit.layers[-1].bias.data[:] = torch.tensor(
                [0.0] * 3 + [0.3, 1.5, 3.0] + [0.5, 0.2, 0.0]
            )
            charge.layers[-1].bias.data[:] = (
                0.3 * seen / (log_rough.exp() @ sample["charge"][:, WEIGHT])
            ).log()
            self.hit[name] = hit
            self.charge[name] = charge

    def _emitters(self, rows: Tensor) -> list[tuple[str, Tensor, Tensor, Tensor]]:
        per_emitter = []
        start = 0
        for name, count in self.rows.inputs.items():
            per_emitter.append(
                (
                    name,
                    rows[:, start : start + count],
                    rows[:, start + count],
                    rows[:, start + count + 1],
                )
            )
            start += count + 2
        return per_emitter

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        """The hit term and the charge term of −log L, per hit."""
        rows = torch.cat([batch["hit"], batch["charge"]])
        hits = len(batch["hit"])
        own = self.sensors.table().index_select(0, rows[:, SENSOR].long())
        noise = own[:, 0]
        lights = []
        expected = noise[hits:]
        for name, inputs, log_rough, delay in self._emitters(rows):
            inputs = torch.cat([inputs, own[:, 2:]], 1)
            charge = charge_of(torch, self.charge[name](inputs)[:, 0] + log_rough + own[:, 1])
            lights.append(
                (
                    charge[:hits],
                    self.hit[name](inputs[:hits]).T.contiguous().unbind(0),
                    delay[:hits],
                )
            )
            expected = expected + charge[hits:]
        later = rows[:hits, DATUM]
        seen = rows[hits:, DATUM]
        weight = rows[:, WEIGHT]
        log_density = log_time_density(
            self.rows.features, self.rows.rates, torch, lights, noise[:hits], later
        )
        charge_loss = weight[hits:] @ _negative_binomial(seen, expected, self.dispersion()) / hits
        prior = self.sensors.penalty() / self.hits if self.training else 0.0
        return torch.stack([-weight[:hits] @ log_density / hits, charge_loss + prior])

    def dispersion(self) -> Tensor:
        return (3 * self.log_dispersion).clamp(0, math.log(1e5)).exp()

    @torch.no_grad()
    def export(self, name: str) -> dict[str, np.ndarray]:
        nets: Any = {"hit": self.hit, "charge": self.charge}[name]
        weights = {}
        for emitter, net in nets.items():
            for key, value in net.export().items():
                weights[f"{name}.{emitter}.relative.{key}"] = value
        table = self.sensors.table().cpu().numpy()
        if not self.sensors.absolute:  # a row for each kind
            table = table[np.unique(self.sensors.kind.cpu().numpy(), return_index=True)[1]]
        return weights | {"sensors": table, "dispersion": self.dispersion().cpu().numpy()}


def _negative_binomial(seen: Tensor, expected: Tensor, k: Tensor) -> Tensor:
    """−ln P(seen), less its value for a Poisson count at its own mean."""
    wide = k.double()  # the two log gammas nearly cancel
    constant = (torch.lgamma(wide) - torch.lgamma(seen + wide) + seen * wide.log()).float()
    return (
        (seen + k) * torch.log1p(expected / k)
        - seen * (expected.log() + 1)
        + torch.xlogy(seen, seen)
        + constant
    )
