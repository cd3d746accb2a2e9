"""HitNet and ChargeNet as torch modules, with their losses."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rayfree.backends.interface import MAX_LOG_CHARGE
from rayfree.training.pairs import Layout
from rayfree.training.settings import NetSettings

MARGINAL = NetSettings(depth=2, width=24)


class Perceptron(nn.Module):
    """Standardised inputs, dense layers with swish, and linear outputs."""

    mean: Tensor
    scale: Tensor
    layers: Any

    def __init__(self, sample: Tensor, shape: NetSettings, outputs: int = 1) -> None:
        super().__init__()
        mean, spread = sample.double().mean(0), sample.double().std(0)
        self.register_buffer("mean", mean.float())
        # An input that never varies is switched off, not divided by zero.
        self.register_buffer("scale", torch.where(spread > 1e-6 * (1 + mean.abs()), 1 / spread, 0).float())
        sizes = [sample.shape[1], *[shape.width] * shape.depth, outputs]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        for layer in self.layers[:-1]:
            nn.init.kaiming_normal_(layer.weight)  # keeps the signal alive through deep nets

    def forward(self, x: Tensor) -> Tensor:
        x = (x - self.mean) * self.scale
        for depth, layer in enumerate(self.layers):
            x = layer(nn.functional.silu(x) if depth else x)
        return x.float()

    def export(self) -> dict[str, np.ndarray]:
        """Weights, with the standardisation folded into the first layer."""
        weights = {name: value.double() for name, value in self.layers.state_dict().items()}
        weights["0.weight"] = weights["0.weight"] * self.scale
        weights["0.bias"] = weights["0.bias"] - weights["0.weight"] @ self.mean.double()
        return {name: value.float().cpu().numpy() for name, value in weights.items()}


class Net(nn.Module):
    """For one kind of sensor: a classifier with the logit f(x relative to θ) + b(x), or f = ln Λ alone.

    b takes up −ln p(x), and is dropped when fitting. That leaves f free of the training sample's times and places.
    Against stand-in delays, b = −ln q is known, and has no net.
    """

    def __init__(self, layout: Layout, sample: Tensor, shape: NetSettings) -> None:
        super().__init__()
        self.layout = layout
        features, alone, weight = layout.split(sample)
        self.relative = Perceptron(features.flatten(0, 1), shape)
        self.marginal = Perceptron(alone, MARGINAL) if layout.marginal and not layout.stand_ins else None
        if layout.stand_ins:
            nn.init.constant_(self.relative.layers[-1].bias, -float(alone.mean()))
        elif not layout.marginal:
            nn.init.constant_(self.relative.layers[-1].bias, float(((alone[:, 0] * weight).mean() + 1e-6).log()))

    def forward(self, rows: Tensor) -> Tensor:
        """Summed loss: binary cross-entropy, or half the Poisson deviance Λ − N − N ln(Λ/N)."""
        features, alone, weight = self.layout.split(rows)
        f = self.relative(features)[..., 0]
        f = f + features[..., -1] if self.layout.offset else f
        if not self.layout.marginal:
            log_expected, seen = f[:, 0], alone[:, 0]
            expected = log_expected.clamp(max=MAX_LOG_CHARGE).exp()
            return weight @ (expected - seen * log_expected + (torch.xlogy(seen, seen) - seen))
        logit = f + (alone if self.marginal is None else self.marginal(alone))
        return 0.5 * (weight * (nn.functional.softplus(-logit[:, 0]) + nn.functional.softplus(logit[:, 1]))).sum()


class Nets(nn.Module):
    """Every net of a model. `sample` holds training rows, from which inputs are standardised."""

    parts = (("hit",), ("charge",))  # each is kept from its own best epoch

    def __init__(
        self,
        layouts: dict[str, Layout],
        shapes: dict[str, NetSettings],
        kinds: dict[str, int],
        sample: dict[str, Tensor],
    ) -> None:
        super().__init__()
        self.groups: dict[str, nn.ModuleList] = {}
        for name, rows in sample.items():
            by_kind = [rows[rows[:, -1] == kind] for kind in range(kinds[name])]
            nets = (Net(layouts[name], ours if len(ours) > 100 else rows, shapes[name]) for ours in by_kind)
            self.groups[name] = nn.ModuleList(nets)
            self.add_module(name, self.groups[name])

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        """The mean loss of HitNet and of ChargeNet."""
        losses = []
        for name, nets in self.groups.items():
            rows = batch[name]
            parts = [net(rows[rows[:, -1] == kind] if len(nets) > 1 else rows) for kind, net in enumerate(nets)]
            losses.append(sum(parts[1:], parts[0]) / len(rows))
        return torch.stack(losses)

    def export(self, name: str) -> dict[str, np.ndarray]:
        return {
            f"{name}.{part}.{key}": value
            for part, module in self.groups[name].named_modules()
            if isinstance(module, Perceptron)
            for key, value in module.export().items()
        }
