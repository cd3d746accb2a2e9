"""KM3NeT's binary detector files, which hold what a .detx of the same version does."""

from __future__ import annotations

import re
import struct
from typing import Any

import numpy as np
from upath import UPath

from rayfree.errors import InputError
from rayfree.readers.detx import MODULE_IS_OFF, PMT_IS_OFF, Detx, detx_of

COMMENT = b"####"
_VERSION = re.compile(rb"(?s)....\x02\x00\x00\x00[vV]\d")  # after the detector's id
_PMT = np.dtype([("id", "<i4"), ("numbers", "<f8", 7), ("status", "<u4")])


def is_datx(head: bytes) -> bool:
    """Tells a .datx by its first bytes: a comment with its length, or else the version."""
    has_comment = head.startswith(COMMENT) and head[6:8] == b"\0\0"
    return has_comment or bool(_VERSION.match(head))


class _Stream:
    def __init__(self, content: bytes) -> None:
        self.content = content
        self.place = 0

    def numbers(self, layout: str) -> tuple[Any, ...]:
        values = struct.unpack_from(f"<{layout}", self.content, self.place)
        self.place += struct.calcsize(f"<{layout}")
        return values

    def text(self) -> bytes:
        return self.numbers(f"{self.numbers('I')[0]}s")[0]


def read_datx(path: UPath) -> Detx:
    """Reads the versions 4 and 5."""
    stream = _Stream(path.read_bytes())
    rows = []
    try:
        while stream.content.startswith(COMMENT, stream.place):
            stream.numbers("4s")
            stream.text()
        stream.numbers("i")
        version = stream.text().decode("ascii", "replace").upper()
        if version not in ("V4", "V5"):
            raise InputError(
                f"{path} is a .datx of version {version}, and rayfree reads V4 and V5."
            )
        stream.numbers("2d")  # when it is valid
        for _ in range(3):  # the name of its UTM grid
            stream.text()
        for _ in range(stream.numbers("3di")[-1]):
            module = stream.numbers("3i8d")[0]
            is_off = version == "V5" and stream.numbers("I")[0] & MODULE_IS_OFF
            count = stream.numbers("I")[0]
            pmts = np.frombuffer(stream.numbers(f"{count * _PMT.itemsize}s")[0], _PMT)
            for channel, (_, numbers, status) in enumerate(pmts):
                rows.append((module, channel, not (is_off or status & PMT_IS_OFF), *numbers))
    except struct.error:
        raise InputError(f"{path} ends before its last module. Is it cut off?") from None
    return detx_of(path, rows)
