"""Knowing an input by what it holds, whatever its name and its time of change."""

from __future__ import annotations

import hashlib

from upath import UPath

from rayfree.io.storage import digest

BLOCK = 8 << 20  # bytes
GLANCE = 4096  # bytes at either end of a file


def size_of(path: UPath) -> int:
    """Returns the bytes in a file or a folder."""
    return sum(file.stat().st_size for file in _files_of(path))


def content_digest(path: UPath) -> str:
    """Returns a fingerprint of every byte in a file or a folder."""
    hashed = hashlib.sha256()
    for file in _files_of(path):
        with file.open("rb") as handle:
            while block := handle.read(BLOCK):
                hashed.update(block)
    return hashed.hexdigest()[:32]


def quick_digest(path: UPath) -> str:
    """Returns a fingerprint of the size and the two ends. Inputs that are equal agree in it."""
    files = _files_of(path)
    ends = b""
    if files:
        with files[-1].open("rb") as handle:
            ends = handle.read(GLANCE)
            handle.seek(max(files[-1].stat().st_size - GLANCE, 0))
            ends += handle.read(GLANCE)
    return digest(ends + str(size_of(path)).encode())


def _files_of(path: UPath) -> list[UPath]:
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.rglob("*") if file.is_file())
