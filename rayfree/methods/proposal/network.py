"""The net of the proposal net, written once for numpy and torch.

Each round looks at the tokens from a guess of the source, by distance, angle and delay, and makes a
better guess. The head gives, for each class, a mixture of Student-t densities in the coordinates
that the importance sampler uses.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from rayfree.methods.proposal.tokens import PLACE, TIME
from rayfree.model.encoding import Encoding

Array = Any
Dense = Callable[[str, Array, int], Array]  # the layer of this name, which has so many outputs
ROUNDS = 3
TOKEN_WIDTH = 48
EVENT_WIDTH = 128
GATES = 6
COMPONENTS = 6
GUESS = 7  # place, time, and a direction whose length is its confidence
SHARPEST = 6.0  # the most by which ln of a width can fall


class Head(NamedTuple):
    """Each (events, classes, components, …), in the units of `Encoding`.

    With w the stereographic step from `direction`, the standardised residuals are
    (e^sharpness + shear) · (scalars − mean − coupling · w), and e^turning · (w, stretch · w).
    """

    logit: Array
    mean: Array  # (…, scalars)
    sharpness: Array  # (…, scalars)
    shear: Array  # (…, scalars, scalars), of which the part below the diagonal counts
    coupling: Array  # (…, scalars, 3)
    direction: Array  # (…, 3), a unit vector
    turning: Array
    stretch: Array  # (…, 3)


def encode(
    xp: Any,
    dense: Dense,
    swish: Callable[[Array], Array],
    encoding: Encoding,
    tokens: Array,
    event: Array,
) -> tuple[Array, list[Array]]:
    """Returns the head's numbers (events, 1, n), and each round's guess (events, 1, GUESS)."""
    real = tokens[..., -1:]
    per_length = encoding.length / (encoding.light_speed * encoding.time_scale)
    hidden = swish(dense("token", tokens, TOKEN_WIDTH))
    summary = swish(dense("event", event, EVENT_WIDTH))
    guess = 0 * event[..., :GUESS]
    guesses = []
    for n in range(ROUNDS):
        offset = tokens[..., PLACE] - guess[..., :3]
        distance = xp.sqrt((offset * offset).sum(-1)[..., None] + 1e-3)
        way = offset / distance
        delay = xp.arcsinh((tokens[..., TIME] - guess[..., 3:4] - distance) * per_length)
        cosine = way @ guess[..., 4:].mT
        seen = [
            way,
            offset,
            delay,
            xp.log(distance),
            1 / (1 + delay * delay),
            cosine,
            cosine * distance,
        ]
        inner = dense(f"{n}.look", xp.concatenate([hidden, *seen], -1), TOKEN_WIDTH)
        hidden = hidden + dense(
            f"{n}.mix", swish(inner + dense(f"{n}.recall", summary, TOKEN_WIDTH)), TOKEN_WIDTH
        )
        gates = (xp.exp(3 * xp.tanh(dense(f"{n}.gates", hidden, GATES) / 3)) * real).mT
        mass = gates.sum(-1)[..., None] + 0.3
        moments = (gates @ xp.concatenate(seen[:3], -1) / mass).reshape(len(tokens), 1, -1)
        pooled = (gates[:, :2] @ hidden / mass[:, :2]).reshape(len(tokens), 1, -1)
        joined = xp.concatenate([summary, pooled, moments, xp.log(mass).mT - 3, guess], -1)
        summary = summary + dense(
            f"{n}.join", swish(dense(f"{n}.pool", joined, EVENT_WIDTH)), EVENT_WIDTH
        )
        step = dense(f"{n}.step", xp.concatenate([summary, moments], -1), GUESS)
        pointing = step[..., 4:] / xp.sqrt(1 + (step[..., 4:] ** 2).sum(-1)[..., None])
        guess = xp.concatenate([guess[..., :4] + 0.3 * step[..., :4], pointing], -1)
        guesses.append(guess)
    outputs = encoding.classes * COMPONENTS * sum(_sizes(len(encoding.slots)))
    last = swish(dense("last", xp.concatenate([summary, guess], -1), 2 * EVENT_WIDTH))
    return dense("head", last, outputs), guesses


def _sizes(scalars: int) -> list[int]:
    return [1, scalars, scalars, scalars * scalars, scalars * 3, 3, 1, 3]


def head_of(xp: Any, numbers: Array, guess: Array, scalars: int) -> Head:
    """Makes the head from the head's numbers (events, classes, n) and the last guess.

    `mean` is relative to that guess.
    """
    numbers = numbers.reshape(*numbers.shape[:2], COMPONENTS, -1)
    parts = []
    start = 0
    for size in _sizes(scalars):
        parts.append(numbers[..., start : start + size])
        start += size
    logit, mean, sharpness, shear, coupling, direction, turning, stretch = parts
    direction = direction + 2 * guess[..., None, 4:]
    direction = direction / xp.sqrt((direction * direction).sum(-1)[..., None] + 1e-9)
    sharpness, turning = (
        SHARPEST * xp.tanh(values / SHARPEST) for values in (sharpness, turning[..., 0])
    )
    shear = xp.tril(shear.reshape(*mean.shape, scalars), -1) * xp.exp(sharpness)[..., None] * 0.5
    return Head(
        logit[..., 0],
        mean,
        sharpness,
        shear,
        coupling.reshape(*mean.shape, 3),
        direction,
        turning,
        stretch,
    )


def degrees_of_freedom(size: Array) -> Array:
    """Returns ν of a Student-t density in `size` dimensions; numba reads this too."""
    return 8 + size % 2  # the density's exponent, (ν + size) / 2, is then whole
