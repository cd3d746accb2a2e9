"""A model's likelihood, by whichever method it was trained."""

from __future__ import annotations

from collections.abc import Callable

from rayfree.backends.interface import Backend, RowSum
from rayfree.backends.kernel import CompiledBackend
from rayfree.data.detector import Detector
from rayfree.likelihood.model import Model
from rayfree.likelihood.rates import RateLikelihood
from rayfree.likelihood.ratios import RatioLikelihood

Learned = RateLikelihood | RatioLikelihood


def learned_likelihood(
    model: Model, detector: Detector | None = None, backend: Callable[[RowSum], Backend] = CompiledBackend
) -> Learned:
    """On the training detector, unless another is given."""
    return (RateLikelihood if model.metadata.rates else RatioLikelihood)(model, detector, backend)
