"""torch as an `xp`. Where torch wants two tensors, these take a number too, as numpy does."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor


def minimum(a: Any, b: Any) -> Tensor:
    """Returns the smaller of two."""
    return torch.where(a < b, a, b)


def maximum(a: Any, b: Any) -> Tensor:
    """Returns the larger of two."""
    return torch.where(a > b, a, b)


def clip(x: Tensor, low: Any, high: Any) -> Tensor:
    """Keeps x within two limits."""
    if isinstance(low, Tensor) or isinstance(high, Tensor):
        return minimum(maximum(x, low), high)
    return torch.clip(x, low, high)


def __getattr__(name: str) -> Any:
    return getattr(torch, name)
