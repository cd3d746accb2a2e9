"""WCSim's own ROOT files, which need no ROOT installed."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading
from rayfree.readers.root import opened, trees_of
from rayfree.readers.settings import ImportSettings
from rayfree.readers.truth import MUON, Columns, from_travel

EVENTS_PER_BATCH = 64  # uproot unpacks every true photon too
BRANCHES = ("wcsimrootevent", "wcsimrootevent2")  # of the first and the second kind of PMT
SECOND_KIND = 1_000_000  # is added to the ids of that kind, which start at 1 again
PMT_CLASS = b"WCSimRootPMT;2"
OBJECT_BYTES = 10  # that ROOT writes for every object
CM_PER_INCH = 2.54


class WcSim(Reader):
    """The tree `wcsimT` has the events, and `wcsimGeoT` the PMTs."""

    maps_hits: ClassVar[bool] = False
    unused: ClassVar[tuple[str, ...]] = ("hits", "carry", "map")

    def recognises(self, path: UPath) -> bool:
        return "wcsimT" in trees_of(path)

    def detector(self, path: UPath, settings: ImportSettings) -> Detector:
        return _geometry(path).detector

    def read(self, reading: Reading) -> Iterator[Events]:
        geometry = _geometry(reading.path)
        if reading.settings.geometry:
            reading.check_positions(geometry.detector.ids, geometry.detector.position)
        reading.note(
            "WCSim: cm became m, the kinetic energy GeV, and the direction of travel came-from "
            "angles. The digitised hits of all triggers are on the clock of the first."
        )
        if geometry.outer_pmts:
            reading.note("WCSim: the outer detector and its hits are left out.")
        with opened(reading.path) as file:
            tree = file["wcsimT"]
            branches = [tree[f"{name}/fEventList"] for name in BRANCHES[: geometry.kinds]]
            for start in range(0, tree.num_entries, EVENTS_PER_BATCH):
                entries = {"entry_start": start, "entry_stop": start + EVENTS_PER_BATCH}
                of_kinds = [branch.array(library="np", **entries) for branch in branches]
                yield _events(reading, list(zip(*of_kinds, strict=True)))


class _Geometry(NamedTuple):
    detector: Detector
    kinds: int
    outer_pmts: int


def _geometry(path: UPath) -> _Geometry:
    """Unpacks the PMTs by hand, since uproot cannot read an array that is written by member."""
    with opened(path) as file:
        if "wcsimGeoT" not in file:
            raise InputError(f"{path} has no tree `wcsimGeoT`, which lists the PMTs.")
        content = file["wcsimGeoT"]["wcsimrootgeom"].basket(0).data.tobytes()
    if PMT_CLASS not in content:
        raise InputError(
            f"{path} is from a version of WCSim before 1.12, which rayfree cannot read."
        )
    *radii, first, second, _, outer = struct.unpack_from(">2f2ifi", content, OBJECT_BYTES + 12)

    tables = []
    place = 0
    for number, (radius, count) in enumerate(zip(radii, (first, second), strict=True)):
        place = content.index(PMT_CLASS, place) + len(PMT_CLASS)
        (slots,) = struct.unpack_from(">i", content, place)
        place += 8 + OBJECT_BYTES * slots
        tubes = np.frombuffer(content, ">i4", count, place)
        place += 16 * slots
        facing, position = np.frombuffer(content, ">f4", 6 * slots, place).reshape(2, slots, 3)
        kind = np.full(count, f"{round(2 * radius / CM_PER_INCH)}inch")
        ids = tubes.astype(np.int64) + SECOND_KIND * number
        tables.append((position[:count].astype(float) / 100, ids, facing[:count], kind))
    detector = Detector.of(*map(np.concatenate, zip(*tables, strict=True)))
    return _Geometry(detector, 2 if second else 1, outer)


def _events(reading: Reading, entries: list[tuple[Any, ...]]) -> Events:
    """Each entry has the triggers of each kind of PMT."""
    hits = [np.zeros((0, 4))]
    primaries = []
    numbers = []
    for row, of_kinds in enumerate(entries):
        first = of_kinds[0][0]
        zero = _clock_zero(first)
        for kind, triggers in enumerate(of_kinds):
            for trigger in triggers:
                digits = _members(trigger.member("fCherenkovDigiHits"), "fTubeId", "fT", "fQ")
                shifts = (SECOND_KIND * kind, _clock_zero(trigger) - zero, 0)
                hits.append(np.column_stack([np.full(len(digits), row), digits + shifts]))
        reading.note("WCSim: {} events have several triggers.", len(of_kinds[0]) > 1)
        primaries.append(_primary(reading, first, zero))
        numbers.append(first.member("fEvtHdr").member("fEvtNum"))
    owner, tube, time, charge = np.concatenate(hits).T
    digitised = Hits(
        owner.astype(int), tube.astype(np.int64), time, reading.photo_electrons(charge)
    )
    return reading.events(np.array(numbers, np.int64), digitised, *_truth(np.array(primaries)))


def _members(objects: Any, *names: str) -> np.ndarray:
    """Returns (objects, names). ROOT's arrays may have empty slots."""
    rows = [[one.member(name) for name in names] for one in objects if one is not None]
    return np.array(rows, float).reshape(-1, len(names))


def _clock_zero(trigger: Any) -> float:
    """Returns the simulation's time at which a trigger's clock reads 0, in ns."""
    info = list(trigger.member("fTriggerInfo"))
    return float(info[-1] - info[-2]) if len(info) > 2 else 0.0  # an event may have no trigger


def _primary(reading: Reading, trigger: Any, zero: float) -> list[float]:
    """Returns the place in cm, time, way, kinetic energy in MeV and type of the first primary."""
    tracks = [one for one in trigger.member("fTracks") if one is not None]
    primaries = [one for one in tracks if one.member("fFlag") == one.member("fParentId") == 0]
    reading.note_primaries(len(primaries) > 1, "that of the most energetic")
    if not primaries:
        return [np.nan] * 9
    track = max(primaries, key=lambda one: one.member("fE") - one.member("fM")).all_members
    kinetic = track["fE"] - track["fM"]
    return [*track["fStart"], track["fTime"] - zero, *track["fDir"], kinetic, track["fIpnu"]]


def _truth(primaries: np.ndarray) -> tuple[Columns, Columns]:
    place, time, way, kinetic, pdg = np.split(primaries.astype(float), [3, 4, 7, 8], axis=1)
    truth = dict(zip("xyz", place.T / 100, strict=True)) | {"t": time[:, 0]}
    truth |= from_travel(way) | {"energy": kinetic[:, 0] / 1000}
    is_muon = np.where(np.isnan(pdg[:, 0]), np.nan, abs(pdg[:, 0]) == MUON)
    return truth, {"pdg": pdg[:, 0], "is_muon": is_muon}
