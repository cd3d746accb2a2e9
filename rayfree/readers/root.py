"""What the readers of ROOT files share. uproot and Awkward Array are slow to import, so that waits
for such a file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from upath import UPath

from rayfree.io.text import first_bytes


def is_root(path: UPath) -> bool:
    """Tells a ROOT file by its first bytes."""
    return path.is_file() and first_bytes(path).startswith(b"root\x00")


@contextmanager
def opened(path: UPath) -> Iterator[Any]:
    """Opens a ROOT file for reading."""
    import uproot

    with path.open("rb") as handle, uproot.open(handle, array_cache=None) as file:
        yield file  # a name without a cycle is the highest cycle


def trees_of(path: UPath) -> list[str]:
    """Returns what stands at the top of a ROOT file; nothing for any other file."""
    if not is_root(path):
        return []
    with opened(path) as file:
        return file.keys(cycle=False, recursive=False)


def flat(lists: Any) -> np.ndarray:
    """Returns the items of all lists, end to end."""
    import awkward

    return awkward.to_numpy(awkward.flatten(lists) if lists.ndim > 1 else lists)


def counts(lists: Any) -> np.ndarray:
    """Returns the length of each list."""
    import awkward

    return awkward.to_numpy(awkward.num(lists))
