"""Which truth table belongs to which file of hits."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Sequence
from itertools import takewhile
from typing import Any

from rayfree.errors import InputError

Words = list[str | int]


def truths_for(files: Sequence[str], truths: Sequence[str], are_listed: bool) -> list[str]:
    """Puts one truth table for each file in the files' order, by what their names share.

    Names that share nothing pair by their order, if they `are_listed` one by one, with no pattern.
    """
    if len(truths) <= 1:
        return list(truths)
    if len(truths) != len(files):
        raise InputError(
            f"there are {len(truths)} truth tables for {len(files)} files: give one, or one for "
            f"each."
        )
    lonely = None
    for keys_of in _KEYS:
        ours = keys_of(files)
        truth_of = dict(zip(keys_of(truths), truths, strict=True))
        if len(truth_of) < len(truths) or len(set(ours)) < len(files):
            continue
        unpaired = [file for file, key in zip(files, ours, strict=True) if key not in truth_of]
        if not unpaired:
            return [truth_of[key] for key in ours]
        if len(unpaired) < len(files):
            lonely = lonely or unpaired[0]
    if are_listed and not lonely:
        return list(truths)
    raise InputError(
        f"no truth table pairs with {lonely or files[0]} by its name. Give each file and its truth "
        "the same number or word, as in hits_7.csv and truth_7.csv."
    )


def _words(name: str) -> Words:
    words = re.findall(r"\d+|[^\W\d_]+", name.lower())
    return [int(word) if word.isdecimal() else word for word in words]


def _middles(names: Sequence[Sequence[Any]]) -> list[Hashable]:
    """Returns each sequence without the start and the end that all have."""
    start = _shared_length(names)
    end = _shared_length([name[start:][::-1] for name in names])
    return [tuple(name[start : len(name) - end]) for name in names]


def _shared_length(names: Sequence[Sequence[Any]]) -> int:
    places = zip(*names, strict=False)
    return len(list(takewhile(lambda items: len(set(items)) == 1, places)))


def _own_words(names: Sequence[str]) -> list[Hashable]:
    words = [_words(name) for name in names]
    shared = set.intersection(*map(set, words))
    return [tuple(word for word in own if word not in shared) for own in words]


def _own_numbers(names: Sequence[str]) -> list[Hashable]:
    numbers = [[word for word in _words(name) if isinstance(word, int)] for name in names]
    return _middles(numbers)


def _own_letters(names: Sequence[str]) -> list[Hashable]:
    return _middles([re.sub(r"[\W\d_]", "", name.lower()) for name in names])


_KEYS: tuple[Callable[[Sequence[str]], list[Hashable]], ...] = (
    _own_words,
    _own_numbers,
    _own_letters,
)
