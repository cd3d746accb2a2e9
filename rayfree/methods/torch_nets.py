"""What the torch modules of all methods share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from rayfree.methods.interface import NetShape


@contextmanager
def for_small_nets() -> Iterator[None]:
    """Has torch compute on one thread, and take denormal numbers for zero.

    More threads gain nothing on such nets, and spin on cores that other stages could use. A sure
    classifier's tiny gradients are very slow as denormals.
    """
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


class Layered(nn.Module):
    """A module with dense layers, whose inner ones may compute in bfloat16."""

    mixed_precision = False

    def inner(self, layer: nn.Module, x: Tensor) -> Tensor:
        """Inputs, outputs and losses stay in float32, since bfloat16 has but three digits."""
        if not self.mixed_precision:
            return layer(x)
        with torch.autocast(x.device.type, torch.bfloat16):
            return layer(x).float()


class Trainable(Layered):
    """A method's nets. Called on a batch of rows, they give the mean loss of each term."""

    parts: ClassVar[tuple[tuple[str, ...], ...]]  # the terms that are kept from one epoch together
    largest_gradient: ClassVar[float | None] = None

    def use_mixed_precision(self) -> None:
        for module in self.modules():
            if isinstance(module, Layered):
                module.mixed_precision = True

    def export(self, name: str) -> dict[str, np.ndarray]:
        """Returns the weights of one term, as a model keeps them."""
        raise NotImplementedError

    def load(self, weights: Mapping[str, np.ndarray], only_nuisances: bool) -> None:
        """Go on from a model's weights; and if asked, learn nothing but what new nuisances do."""
        raise NotImplementedError


class Perceptron(Layered):
    """Standardised inputs, dense layers with swish, and linear outputs."""

    mean: Tensor
    scale: Tensor
    layers: Any

    def __init__(
        self, sample: Tensor, shape: NetShape, outputs: int = 1, nuisances: int = 0
    ) -> None:
        """`nuisances` are further inputs, which are 0 at nominal, and at first change nothing."""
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
        self.by_nuisance = nn.Parameter(torch.zeros(shape.width, nuisances)) if nuisances else None

    def forward(self, x: Tensor, nuisances: Tensor | None = None) -> Tensor:
        x = self.layers[0]((x - self.mean) * self.scale)
        if self.by_nuisance is not None and nuisances is not None:
            x = x + nuisances @ self.by_nuisance.T
        *inner_layers, last = list(self.layers)[1:]
        for layer in inner_layers:
            x = self.inner(layer, nn.functional.silu(x))
        return last(nn.functional.silu(x))

    def export(self) -> dict[str, np.ndarray]:
        """Weights, with the standardisation folded into the first layer."""
        weights = {name: value.double() for name, value in self.layers.state_dict().items()}
        weights["0.weight"] = weights["0.weight"] * self.scale
        weights["0.bias"] = weights["0.bias"] - weights["0.weight"] @ self.mean.double()
        if self.by_nuisance is not None:
            weights["0.weight"] = torch.cat([weights["0.weight"], self.by_nuisance.detach()], 1)
        return {name: value.float().cpu().numpy() for name, value in weights.items()}

    @torch.no_grad()
    def load(self, weights: Mapping[str, np.ndarray], prefix: str) -> None:
        """Undoes `export`, from the weights whose names begin so."""
        own = {name: torch.tensor(weights[prefix + name]) for name in self.layers.state_dict()}
        first, of_nuisances = own["0.weight"].tensor_split([len(self.mean)], 1)
        # An input that is steady here may not have been so for these weights.
        self.scale.copy_(torch.where((self.scale == 0) & first.any(0), 1.0, self.scale))
        own["0.bias"] = (own["0.bias"] + first.double() @ self.mean.double()).float()
        own["0.weight"] = torch.where(self.scale > 0, first / self.scale, 0.0)
        self.layers.load_state_dict(own)
        if self.by_nuisance is not None:
            self.by_nuisance[:, : of_nuisances.shape[1]] = of_nuisances
