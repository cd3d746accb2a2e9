"""The same sums as the compiled kernel, in plain torch on any device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from rayfree.backends import torch_maths
from rayfree.backends.interface import BLOCK_WIDTH, Blocks, Derivatives, Layers, Row, RowSum
from rayfree.backends.torch_graphs import Compiled
from rayfree.data.events import offsets_of, owners
from rayfree.errors import warn_once
from rayfree.sources.vectors import Vector

UNITS_AT_ONCE = {True: 1 << 14, False: 1 << 22}  # blocks times a layer's width, on a CPU or not
WORTH_FUSING = 0.1  # of a piece, to which a fused call is filled up


@dataclass(frozen=True)
class OnDevice:
    """These are values that a device may still be computing. Only `np.asarray` waits for them."""

    tensor: torch.Tensor

    def __array__(self) -> np.ndarray:
        return self.tensor.cpu().numpy()


class TorchBackend:
    """Sums rows on a torch device, in pieces that bound its memory."""

    def __init__(
        self,
        term: RowSum,
        device: str = "cpu",
        mixed_precision: bool = False,
        fuses: bool | None = None,
    ) -> None:
        """If it `fuses`, as by default on a GPU, torch compiles the values of large calls."""
        self.term = term
        self.device = torch.device(device)
        self.mixed_precision = mixed_precision
        self._layers: dict[int, list[tuple[torch.Tensor, torch.Tensor]]] = {}  # on the device
        self.blocks_at_once = UNITS_AT_ONCE[self.device.type == "cpu"] // term.widest_layer + 1
        self.fuses = self.device.type == "cuda" if fuses is None else fuses
        self.graph: Compiled | None = None
        self._uploaded: tuple[Blocks, torch.Tensor] | None = None

    @torch.no_grad()
    def values(self, blocks: Blocks, states: np.ndarray) -> np.ndarray:
        pieces = self._pieces(blocks, np.arange(len(states)), states)
        outputs = [
            self.term.function(torch_maths, self.net, state.unbind(0), row)
            for _, row, state in pieces
        ]
        return torch.cat(outputs).double().cpu().numpy() if outputs else np.zeros((0, BLOCK_WIDTH))

    @torch.no_grad()
    def sums(self, blocks: Blocks, event: np.ndarray, states: np.ndarray) -> OnDevice:
        owner, block = _entries(blocks, event)
        is_fused = self.fuses and len(owner) > WORTH_FUSING * self.blocks_at_once
        if is_fused:  # a compiled graph has one shape, so a spare sum takes what fills it up
            lacking = -len(owner) % self.blocks_at_once
            owner = np.pad(owner, (0, lacking), constant_values=len(states))
            block = np.pad(block, (0, lacking))
        states = np.vstack([states, states[:1]])
        sums = torch.zeros(len(states), dtype=torch.float64, device=self.device)
        for owned, fields, state in self._gathered(blocks, owner, block, states):
            sums.index_add_(0, owned, (self._fused_nll if is_fused else self._nll)(fields, state))
        return OnDevice(sums[:-1])

    def _nll(self, fields: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
        """Returns each block's −log L, from its fields and its state (state_size, blocks)."""
        row = Row.of(fields.unbind(1))
        f = self.term.function(torch_maths, self.net, _in_lanes(state).unbind(0), row)
        return self.term.loss(torch, f, row)[0].sum(1, dtype=torch.float64)

    def _fused_nll(self, fields: torch.Tensor, state: torch.Tensor) -> torch.Tensor:
        """Acts as `_nll`, in one graph of fused kernels, which a GPU replays with one launch."""
        if self.graph is None:
            self._nll(fields, state)  # so that the weights are on the device
            # Traced first, so that it is one graph whatever Python the source has.
            traced = make_fx(lambda *inputs: self._nll(*inputs))(fields, state)
            self.graph = Compiled(traced, self.device)
        nll = self.graph.run(lambda function: function(fields, state))
        if self.graph.fault:
            warn_once(f"the likelihood was not compiled: {self.graph.fault}")
            self.fuses = False
        return nll

    def add_derivatives(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray, total: Derivatives
    ) -> None:
        sums = [self._zeros(part) for part in total]
        for owner, row, state in self._pieces(blocks, event, states):
            # A copy for each row, so that one pass gives each row's score.
            state = state.clone().requires_grad_()
            f = self.term.function(torch_maths, self.net, state.unbind(0), row)
            # (blocks, state_size, width).
            score = torch.autograd.grad(f.sum(), state)[0].transpose(0, 1)
            nll, slope, curvature = self.term.loss(torch, f.detach(), row)
            parts = (
                nll.double().sum(1),
                (slope[:, None] * score).sum(2),
                (curvature[:, None] * score) @ score.mT,
            )
            for running, part in zip(sums, parts, strict=True):
                running.index_add_(0, owner, part.double())
        for accumulated, running in zip(total, sums, strict=True):
            accumulated += running.cpu().numpy()

    def _pieces(
        self, blocks: Blocks, event: np.ndarray, states: np.ndarray
    ) -> Iterator[tuple[torch.Tensor, Row, torch.Tensor]]:
        """Yields each block's place in `states`, its rows, and its state."""
        for owned, fields, state in self._gathered(blocks, *_entries(blocks, event), states):
            yield owned, Row.of(fields.unbind(1)), _in_lanes(state)

    def _gathered(
        self, blocks: Blocks, owner: np.ndarray, block: np.ndarray, states: np.ndarray
    ) -> Iterator[tuple[torch.Tensor, torch.Tensor, torch.Tensor]]:
        """Yields pieces of the `owner`s, with those blocks' fields and those owners' states.

        The events stay on the device, and nothing between two pieces waits for it.
        """
        if self._uploaded is None or self._uploaded[0] is not blocks:
            self._uploaded = blocks, self._tensor(blocks.values)
        if not len(owner):
            return
        by_entry = self._tensor(states.T)
        indices = (self._tensor(own, np.int64) for own in (owner, block))
        for owned, some in zip(*(own.split(self.blocks_at_once) for own in indices), strict=True):
            yield owned, self._uploaded[1].index_select(0, some), by_entry.index_select(1, owned)

    def net(self, layers: Layers, inputs: Vector) -> list[torch.Tensor]:
        if id(layers) not in self._layers:
            self._layers[id(layers)] = [
                (self._tensor(weight), self._tensor(bias)) for weight, bias in layers
            ]
        x = torch.stack(list(inputs), dim=-1)
        for depth, layer in enumerate(self._layers[id(layers)]):
            # The first layer holds the features' scaling, which half precision would blur.
            precision: AbstractContextManager[object] = nullcontext()
            if self.mixed_precision and depth:
                precision = torch.autocast(self.device.type, torch.bfloat16)
            with precision:
                x = torch.nn.functional.linear(torch.nn.functional.silu(x) if depth else x, *layer)
        return list(x.float().unbind(-1))

    def _tensor(self, array: np.ndarray, dtype: type = np.float32) -> torch.Tensor:
        """Copies an array to the device. From pinned memory, that waits for no earlier work."""
        tensor = torch.from_numpy(np.array(array, dtype))
        if self.device.type == "cuda":
            tensor = tensor.pin_memory()
        return tensor.to(self.device, non_blocking=True)

    def _zeros(self, like: np.ndarray) -> torch.Tensor:
        return torch.zeros(like.shape, dtype=torch.float64, device=self.device)


def _entries(blocks: Blocks, event: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns a place in `event` and a block, for each block of each of these events."""
    counts = np.diff(blocks.offsets)[event]
    owner = owners(counts)
    return owner, (blocks.offsets[event] - offsets_of(counts)[:-1])[owner] + np.arange(len(owner))


def _in_lanes(state: torch.Tensor) -> torch.Tensor:
    return state[:, :, None].expand(-1, -1, BLOCK_WIDTH)
