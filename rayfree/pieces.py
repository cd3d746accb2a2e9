"""Work in pieces that do not depend on each other, wherever those are done."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")


class Map(Protocol):
    """It applies a function to each piece, and keeps their order. Both may have to be pickled."""

    def __call__(
        self, function: Callable[[Piece], Outcome], pieces: Sequence[Piece]
    ) -> list[Outcome]: ...


def one_by_one(function: Callable[[Piece], Outcome], pieces: Sequence[Piece]) -> list[Outcome]:
    """Does the pieces in this process."""
    return [function(piece) for piece in pieces]
