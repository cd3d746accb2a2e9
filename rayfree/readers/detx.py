"""KM3NeT's detector files, of every version, and what its PMTs' time over threshold means."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
from upath import UPath

from rayfree.data.detector import MAX_SENSORS, Detector
from rayfree.errors import InputError
from rayfree.readers.table import compound_ids

_START = re.compile(r"(?i)\A(\s*#.*\n)*\s*-?\d+[ \t]+(v\d+|\d+)[ \t]*\n")
# Measured on calibrated simulation (mcv6.0), to about 0.1 ns and 2%; beyond 150 ns, extended in a
# line.
_RESPONSE = [  # time over threshold in ns, slewing in ns, photo-electrons
    (1, 7.52, 0.24),
    (5, 5.74, 0.25),
    (10, 3.89, 0.3),
    (13, 2.95, 0.36),
    (16, 2.12, 0.44),
    (20, 1.19, 0.62),
    (23, 0.6, 0.83),
    (26, 0.07, 1.12),
    (29, -0.43, 1.52),
    (32, -0.91, 1.96),
    (36, -1.56, 2.56),
    (40, -2.11, 3.16),
    (50, -3.19, 4.69),
    (60, -4.04, 6.28),
    (70, -4.77, 7.95),
    (150, -8.2, 27.96),
    (255, -12.7, 54.2),
]
_TOT, _SLEWING, _PHOTONS = np.array(_RESPONSE).T
MODULE_IS_OFF = 1  # bits of a status
PMT_IS_OFF = 1
LONGEST_PULSE = 255.0  # ns over the threshold


class Detx(NamedTuple):
    """A detector file's content."""

    detector: Detector
    time_offset: np.ndarray  # (sensors,) each PMT's t0, ns


def photons_of(time_over_threshold: np.ndarray) -> np.ndarray:
    """Returns photo-electrons, from a time over threshold in ns."""
    return np.interp(time_over_threshold, _TOT, _PHOTONS)


def slewing_of(time_over_threshold: np.ndarray) -> np.ndarray:
    """Says how late a pulse crosses the threshold, in ns."""
    return np.interp(time_over_threshold, _TOT, _SLEWING)


def is_detx(text: str) -> bool:
    """Tells a .detx by its first line that is no comment."""
    return bool(_START.match(text))


def read_detx(path: UPath, text: str) -> Detx:
    """A sensor's id joins its module's and its channel, which is its row within the module."""
    lines = iter(
        [
            (n, line.split())
            for n, line in enumerate(text.split("\n"), 1)
            if line.strip()[:1] not in ("", "#")
        ]
    )
    number = 0
    rows = []
    try:
        number, words = next(lines)
        version = int(words[1][1:]) if words[1][0] in "vV" else 1
        if version > 5:
            raise InputError(f"{path} is a .detx of version {version}, and rayfree reads up to 5.")
        for _ in range(3 if version > 1 else 0):  # validity, UTM origin, and the number of modules
            number, words = next(lines)
        for _ in range(int(words[-1])):
            number, module = next(lines)
            if len(module) != {4: 12, 5: 13}.get(version, 4):
                raise ValueError
            off = version >= 5 and int(module[-2]) & MODULE_IS_OFF
            for channel in range(int(module[-1])):
                number, pmt = next(lines)
                if len(pmt) != (9 if version >= 3 else 8):
                    raise ValueError
                on = not (off or (version >= 3 and int(pmt[8]) & PMT_IS_OFF))
                rows.append((int(module[0]), channel, on, *map(float, pmt[1:8])))
    except StopIteration:
        raise InputError(
            f"{path} ends at line {number}, before its last module. Is it cut off?"
        ) from None
    except InputError:
        raise
    except ValueError:
        raise InputError(
            f"{path}, line {number}: is not what a .detx of its version has there."
        ) from None
    return detx_of(path, rows)


def detx_of(path: UPath, rows: list[tuple]) -> Detx:
    """Each row has a PMT's module and channel, whether it is on, its place, direction and t0."""
    if not 0 < len(rows) <= MAX_SENSORS:
        raise InputError(f"{path} has {len(rows)} sensors, and should have 1 to {MAX_SENSORS:,}.")
    table = np.array(rows)
    ids = compound_ids(list(table[:, :2].T.astype(np.int64)), str(path))
    return Detx(Detector.of(table[:, 3:6], ids, table[:, 6:9], on=table[:, 2]), table[:, 9])
