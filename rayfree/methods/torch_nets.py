"""What the torch modules of all methods share."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from rayfree.methods.interface import NetShape


class Trainable(nn.Module):
    """A method's nets. Called on a batch of rows, they give the mean loss of each term."""

    parts: ClassVar[tuple[tuple[str, ...], ...]]  # the terms that are kept from one epoch together
    largest_gradient: ClassVar[float | None] = None

    def export(self, name: str) -> dict[str, np.ndarray]:
        """The weights of one term, as a model keeps them."""
        raise NotImplementedError


class Perceptron(nn.Module):
    """Standardised inputs, dense layers with swish, and linear outputs."""

    mean: Tensor
    scale: Tensor
    layers: Any

    def __init__(self, sample: Tensor, shape: NetShape, outputs: int = 1) -> None:
        super().__init__()
        mean = sample.double().mean(0)
        spread = sample.double().std(0)
        self.register_buffer("mean", mean.float())
        # An input that never varies is switched off, not divided by zero.
        self.register_buffer(
            "scale", torch.where(spread > 1e-6 * (1 + mean.abs()), 1 / spread, 0).float()
        )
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
