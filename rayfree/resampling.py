"""Systematic resampling: items are drawn at even steps of their summed weights."""

import numpy as np

from rayfree.compiled import jit


@jit
def at_shares(weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Returns the item in which each of the rising `shares`, from 0 to 1, of the total weight
    falls.
    """
    total = 0.0
    for weight in weights:
        total += weight
    items = np.empty(len(shares), np.int64)
    item = 0
    reached = np.float64(weights[0]) if len(weights) else 0.0
    for draw in range(len(shares)):
        while reached < shares[draw] * total and item < len(weights) - 1:
            item += 1
            reached += weights[item]
        items[draw] = item
    return items


@jit
def at_even_steps(weights: np.ndarray, count: int, phase: float) -> np.ndarray:
    """`count` items, each drawn in proportion to its weight. `phase`, from 0 to 1, shifts all."""
    shares = np.empty(count)
    for draw in range(count):
        shares[draw] = (draw + phase) / count
    return at_shares(weights, shares)


@jit
def in_each_run(
    weights: np.ndarray, offsets: np.ndarray, count: int, phases: np.ndarray
) -> np.ndarray:
    """Returns `at_even_steps` within each run offsets[n]:offsets[n + 1]. Shape: (runs, count)."""
    items = np.empty((len(offsets) - 1, count), np.int64)
    for run in range(len(items)):
        drawn = at_even_steps(weights[offsets[run] : offsets[run + 1]], count, phases[run])
        for draw in range(count):
            items[run, draw] = offsets[run] + drawn[draw]
    return items


def stratified(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` items in random order, each from its own step of the total weight."""
    shares = (np.arange(count) + rng.random(count)) / count
    return at_shares(weights, shares)[rng.permutation(count)]
