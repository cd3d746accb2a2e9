"""HitNet and ChargeNet as torch modules, with their losses."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from rayfree.backends.interface import MAX_LOG_CHARGE
from rayfree.methods.interface import NetShape
from rayfree.methods.ratios.pairs import Layout
from rayfree.methods.torch_nets import Perceptron, Trainable

MARGINAL = NetShape(depth=2, width=24)


class Net(nn.Module):
    """It is one kind of sensor's classifier with the logit f(x relative to θ) + b(x), or f = ln Λ
    alone.

    b takes up −ln p(x), and is dropped when fitting. That leaves f free of the training sample's
    times and places. Against stand-in delays, b = −ln q is known, and has no net.
    """

    def __init__(self, layout: Layout, sample: Tensor, shape: NetShape) -> None:
        super().__init__()
        self.layout = layout
        features, alone, weight = layout.split(sample)
        self.relative = Perceptron(features.flatten(0, 1), shape)
        self.marginal: Perceptron | None = None
        if layout.marginal and not layout.stand_ins:
            self.marginal = Perceptron(alone, MARGINAL)
        if layout.stand_ins:
            nn.init.constant_(self.relative.layers[-1].bias, -float(alone.mean()))
        elif not layout.marginal:
            nn.init.constant_(
                self.relative.layers[-1].bias, float(((alone[:, 0] * weight).mean() + 1e-6).log())
            )

    def forward(self, rows: Tensor) -> Tensor:
        """Returns summed loss: binary cross-entropy, or half the Poisson deviance Λ − N − N
        ln(Λ/N).
        """
        features, alone, weight = self.layout.split(rows)
        f = self.relative(features)[..., 0]
        f = f + features[..., -1] if self.layout.offset else f
        if not self.layout.marginal:
            log_expected = f[:, 0]
            seen = alone[:, 0]
            expected = log_expected.clamp(max=MAX_LOG_CHARGE).exp()
            return weight @ (expected - seen * log_expected + (torch.xlogy(seen, seen) - seen))
        logit = f + (alone if self.marginal is None else self.marginal(alone))
        return (
            0.5
            * (
                weight
                * (nn.functional.softplus(-logit[:, 0]) + nn.functional.softplus(logit[:, 1]))
            ).sum()
        )


class RatioNets(Trainable):
    """Every net of a model. `sample` holds training rows, from which inputs are standardised."""

    parts = (("hit",), ("charge",))  # each is kept from its own best epoch

    def __init__(
        self,
        layouts: dict[str, Layout],
        shapes: dict[str, NetShape],
        kinds: dict[str, int],
        sample: dict[str, Tensor],
    ) -> None:
        super().__init__()
        self.groups: dict[str, nn.ModuleList] = {}
        for name, rows in sample.items():
            by_kind = [rows[rows[:, -1] == kind] for kind in range(kinds[name])]
            nets = (
                Net(layouts[name], ours if len(ours) > 100 else rows, shapes[name])
                for ours in by_kind
            )
            self.groups[name] = nn.ModuleList(nets)
            self.add_module(name, self.groups[name])

    def forward(self, batch: dict[str, Tensor]) -> Tensor:
        """Returns the mean loss of HitNet and of ChargeNet."""
        losses = []
        for name, nets in self.groups.items():
            rows = batch[name]
            parts = [
                net(rows[rows[:, -1] == kind] if len(nets) > 1 else rows)
                for kind, net in enumerate(nets)
            ]
            losses.append(sum(parts[1:], parts[0]) / len(rows))
        return torch.stack(losses)

    def load(self, weights: Mapping[str, np.ndarray], only_nuisances: bool) -> None:
        for name, module in self.named_modules():
            if isinstance(module, Perceptron):
                module.load(weights, f"{name}.")

    def export(self, name: str) -> dict[str, np.ndarray]:
        return {
            f"{name}.{part}.{key}": value
            for part, module in self.groups[name].named_modules()
            if isinstance(module, Perceptron)
            for key, value in module.export().items()
        }
