"""The same sums as the compiled kernel, in plain torch on any device."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch

from rayfree.backends.interface import BLOCK_WIDTH, Blocks, Derivatives, Layers, Row, RowSum, Vector
from rayfree.data.events import offsets_of, runs


class TorchBackend:
    """Sums rows on a torch device, in pieces that bound its memory."""

    def __init__(self, term: RowSum, device: str = "cpu", mixed_precision: bool = False) -> None:
        self.term, self.device, self.mixed_precision = term, torch.device(device), mixed_precision
        self._layers: dict[int, list[tuple[torch.Tensor, torch.Tensor]]] = {}  # on the device
        self.blocks_at_once = (1 << (14 if self.device.type == "cpu" else 21)) // term.widest_layer + 1
        self._uploaded: tuple[Blocks, torch.Tensor] | None = None

    def add_value(self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: np.ndarray) -> None:
        with torch.no_grad():
            for run, owner, row, state in self._pieces(blocks, event, states):
                nll = self.term.loss(torch, self.term.function(torch, self._net, state.unbind(0), row), row)[0]
                total[run] += self._sum(nll.sum(1, dtype=torch.float64), owner, len(run))

    def add_derivatives(self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: Derivatives) -> None:
        for run, owner, row, state in self._pieces(blocks, event, states):
            state = state.clone().requires_grad_()  # a copy for each row, so that one pass gives each row's score
            f = self.term.function(torch, self._net, state.unbind(0), row)
            score = torch.autograd.grad(f.sum(), state)[0].transpose(0, 1)  # (blocks, state_size, width)
            nll, slope, curvature = self.term.loss(torch, f.detach(), row)
            total.nll[run] += self._sum(nll.sum(1, dtype=torch.float64), owner, len(run))
            total.gradient[run] += self._sum((slope[:, None] * score).sum(2), owner, len(run))
            total.information[run] += self._sum((curvature[:, None] * score) @ score.mT, owner, len(run))

    def _pieces(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray
    ) -> Iterator[tuple[np.ndarray, torch.Tensor, Row, torch.Tensor]]:
        if self._uploaded is None or self._uploaded[0] is not blocks:
            self._uploaded = blocks, self._tensor(blocks.values)
        counts = np.diff(blocks.offsets)[event]
        for run in runs(counts, self.blocks_at_once, len(event)):
            owner = np.repeat(np.arange(len(run)), counts[run])
            block = (blocks.offsets[event[run]] - offsets_of(counts[run])[:-1])[owner] + np.arange(len(owner))
            row = Row.of(self._uploaded[1][torch.as_tensor(block, device=self.device)].unbind(1))
            state = self._tensor(states[run][owner].T)[:, :, None].expand(-1, -1, BLOCK_WIDTH)
            yield run, torch.as_tensor(owner, device=self.device), row, state

    def _net(self, layers: Layers, inputs: Vector) -> list[torch.Tensor]:
        if id(layers) not in self._layers:
            self._layers[id(layers)] = [(self._tensor(weight), self._tensor(bias)) for weight, bias in layers]
        x = torch.stack(list(inputs), dim=-1)
        for depth, layer in enumerate(self._layers[id(layers)]):
            # The first layer holds the features' scaling, which half precision would blur.
            with torch.autocast(self.device.type, torch.bfloat16, self.mixed_precision and depth > 0):
                x = torch.nn.functional.linear(torch.nn.functional.silu(x) if depth else x, *layer)
        return list(x.float().unbind(-1))

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.tensor(array, dtype=torch.float32, device=self.device)

    def _sum(self, values: torch.Tensor, owner: torch.Tensor, count: int) -> np.ndarray:
        total = torch.zeros((count, *values.shape[1:]), dtype=torch.float64, device=self.device)
        return total.index_add_(0, owner, values.double()).cpu().numpy()
