"""The functions that a source may call give numpy's values and slopes, in the kernel and in
torch."""

import numpy as np
import pytest

from rayfree.backends.interface import FIELDS, WEIGHT, Blocks, Derivatives, RowSum
from rayfree.backends.kernel import CompiledBackend
from rayfree.backends.torch_backend import TorchBackend

FORMULAS = {
    "waves": lambda xp, x: xp.sin(9 * x) + 2 * xp.cos(4 * x) + 3 * xp.tanh(2 * x),
    "angles": lambda xp, x: xp.arctan(5 * x) + 2 * xp.arccos(x) + xp.arcsinh(7 * x),
    "powers": lambda xp, x: (
        xp.log1p(x) + xp.exp(x) * xp.sqrt(x + 1) + xp.square(x) + (x + 2) ** 1.5
    ),
    "corners": lambda xp, x: (
        xp.abs(x) + xp.minimum(x, 0.3) + 3 * xp.maximum(x, -0.4) + xp.where(x > 0.5, x, 2 * x)
    ),
}


@pytest.mark.parametrize("backend", [CompiledBackend, TorchBackend])
@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_values_and_slopes(backend, formula):
    x = np.linspace(-0.93, 0.95, 24)
    row = np.zeros((1, FIELDS), np.float32)
    row[:, WEIGHT] = 1
    summed = backend(RowSum(lambda xp, net, state, row: formula(xp, state[0]) + 0 * row.datum, 1))
    total = Derivatives.zeros(len(x), 1)
    summed.add_derivatives(Blocks.of(row, np.array([1])), np.zeros(len(x), int), x[:, None], total)
    slope = (formula(np, x + 1e-6) - formula(np, x - 1e-6)) / 2e-6
    np.testing.assert_allclose(-total.nll, formula(np, x), atol=2e-4)
    np.testing.assert_allclose(-total.gradient[:, 0], slope, atol=5e-3)
