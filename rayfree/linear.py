"""Cholesky's method for the small matrices of a fit, where a call to LAPACK costs more than the
work."""

import numpy as np

from rayfree.compiled import jit


@jit
def cholesky(matrix: np.ndarray) -> np.ndarray:
    """Returns L with L Lᵀ = matrix. A pivot that rounding has used up gives way to a small one."""
    lower = np.zeros_like(matrix)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= lower[i, k] * lower[j, k]
            lower[i, j] = (
                np.sqrt(max(abs(rest), 1e-9 * abs(matrix[i, i]))) if i == j else rest / lower[j, j]
            )
    return lower


@jit
def solve(lower: np.ndarray, vector: np.ndarray, x: np.ndarray) -> None:
    """Finds x with L Lᵀ x = vector."""
    for i in range(len(x)):
        rest = vector[i]
        for k in range(i):
            rest -= lower[i, k] * x[k]
        x[i] = rest / lower[i, i]
    for i in range(len(x) - 1, -1, -1):
        rest = x[i]
        for k in range(i + 1, len(x)):
            rest -= lower[k, i] * x[k]
        x[i] = rest / lower[i, i]


@jit
def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Returns the scalar product of two short vectors."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@jit
def put(target: np.ndarray, source: np.ndarray) -> None:
    """Does target[:] = source, whose check of the shapes takes seconds to compile."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]
