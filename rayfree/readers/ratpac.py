"""RAT-PAC's ntuples."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import awkward
import numpy as np
import uproot
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.errors import InputError
from rayfree.parameters.hypothesis import STANDARD
from rayfree.readers.reading import EVENTS_PER_BATCH, Hits, Reading, from_travel, owners

NO_PRIMARY = -9999


@contextmanager
def _opened(path: UPath) -> Iterator[Any]:
    with path.open("rb") as handle, uproot.open(handle) as file:
        if "output" not in file:
            what = "It is full RAT output; write an ntuple with `outntuple`." if "T" in file else "It is no ntuple."
            raise InputError(f"{path} has no tree `output`. {what}")
        if "meta" not in file:
            raise InputError(f"{path} has no tree `meta`, which lists the PMTs. RAT-PAC writes it last: was it killed?")
        yield file  # a name without a cycle is the highest cycle


def detector_of(path: UPath) -> Detector:
    with _opened(path) as file:
        meta, entries = file["meta"], []
        for entry in range(meta.num_entries):  # `hadd` leaves one for each file
            names = [name for name in meta.keys() if name.startswith("pmt")]  # noqa: SIM118
            pmt = {
                name[3:]: meta[name].array(entry_start=entry, entry_stop=entry + 1, library="np")[0] for name in names
            }
            position, facing = (np.column_stack([pmt[axis] for axis in axes]) for axes in ("XYZ", "UVW"))
            ids = np.asarray(pmt["Id"], np.int64)
            entries.append(Detector.of(position * 1e-3, ids, facing, pmt.get("Type"), pmt.get("IsOnline")))
    if not entries:
        raise InputError(f"{path}: its tree `meta`, which lists the PMTs, is empty.")
    for other in entries[1:]:
        if difference := entries[0].difference(other):
            raise InputError(f"{path} joins runs from two detectors: {difference}.")
    return entries[0]


def read(reading: Reading) -> Iterator[Events]:
    settings = reading.settings
    if settings.hits not in (None, "true", "triggered"):
        raise InputError(f'--hits is "{settings.hits}"; a RAT-PAC file has "true" and "triggered".')
    reading.note("RAT-PAC: mm became m, MeV became GeV, and the direction of travel became came-from angles.")
    with _opened(reading.path) as file:
        tree = file["output"]
        later = tree["subev"].array(library="np") > 0 if "subev" in tree else np.zeros(tree.num_entries, bool)
        starts = np.flatnonzero(~later)  # each trigger of an event has a row, which repeats the whole truth
        what = "their hits joined it" if settings.hits == "triggered" else "they repeat it, and were skipped"
        reading.note("RAT-PAC: {} rows are later triggers of an event; " + what + ".", later.sum())
        if "dsentries" in file["meta"]:
            missing = max(file["meta"]["dsentries"].array(library="np").sum() - len(starts), 0)
            reading.note("RAT-PAC: {} simulated events are not in the file. If untriggered, that is a cut.", missing)
        edges = [*starts[::EVENTS_PER_BATCH], tree.num_entries]
        unit = _charge_unit(reading, tree) if settings.hits == "triggered" else None
        for start, stop in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            yield _Rows(reading, tree, start, stop, ~later[start:stop]).events(np.searchsorted(starts, start), unit)


def _charge_unit(reading: Reading, tree: Any) -> float:
    unit = reading.settings.units.charge
    if unit is None:
        singles = awkward.flatten(tree["mcPECharge"].array(entry_stop=10_000)) if "mcPECharge" in tree else []
        if not len(singles):
            raise InputError(f"{reading.path} does not say what charge a photo-electron has. Use --unit charge=VALUE.")
        unit = float(np.mean(awkward.to_numpy(singles)))
    reading.note(f"RAT-PAC: triggered hits, on the event's clock; a photo-electron has the charge {unit:.4g}.")
    return unit


class _Rows:
    def __init__(self, reading: Reading, tree: Any, start: int, stop: int, first: np.ndarray) -> None:
        self.reading, self.tree, self.start, self.stop, self.first = reading, tree, start, stop, first

    def branch(self, *names: str) -> Any:
        """The first of these that the file has: names have changed between versions."""
        name = next((name for name in names if name in self.tree), None)
        if name is None:
            hint = " For a file without true photo-electrons, use --hits triggered." if "mcPE" in names[0] else ""
            raise InputError(f"{self.reading.path} has no branch {' or '.join(names)}.{hint}")
        return self.tree[name].array(entry_start=self.start, entry_stop=self.stop)

    def scalar(self, name: str) -> np.ndarray:
        return awkward.to_numpy(self.branch(name))[self.first]

    def events(self, first_id: Any, charge_unit: float | None) -> Events:
        settings = self.reading.settings
        truth = {axis: self.scalar(f"mc{axis}") * 1e-3 for axis in "xyz"}
        energy = self.scalar("mcke")
        truth["t"] = self.scalar("mct") if "mct" in self.tree else np.zeros(len(energy))
        truth |= from_travel(np.column_stack([self.scalar(f"mc{axis}") for axis in "uvw"])) | {"energy": energy * 1e-3}
        truth = {name: np.where(self.scalar("mcx") == NO_PRIMARY, np.nan, values) for name, values in truth.items()}
        columns = {name: self.scalar(name) for name in ("mcpdg", "evid") if name in self.tree}
        columns |= {name: self.scalar(name) for name in settings.carry}
        for name, branch in settings.map.items():
            (truth if name in STANDARD else columns)[name] = self.scalar(branch)
        ids = self.scalar("mcid").astype(np.int64) if "mcid" in self.tree else first_id + np.arange(len(energy))
        hits = self._triggered(charge_unit) if charge_unit else self._photo_electrons()
        return self.reading.events(ids, hits, truth, columns)

    def _photo_electrons(self) -> Hits:
        self.reading.note("RAT-PAC: true photo-electrons at their front-end times, noise too, each with charge 1.")
        time = self.branch("mcPEFrontEndTime", "mcPETime")[self.first]
        sensor = _flat(self.branch("mcPEPMTID", "mcPMTID")[self.first])
        if "mcPEPMTID" not in self.tree and "mcPMTNPE" in self.tree:
            sensor = np.repeat(sensor, _flat(self.branch("mcPMTNPE")[self.first]))
        return Hits(owners(awkward.to_numpy(awkward.num(time))), sensor, _flat(time))

    def _triggered(self, charge_unit: float) -> Hits:
        time = self.branch("hitPMTTime")
        row = owners(awkward.to_numpy(awkward.num(time)))
        time = _flat(time) + awkward.to_numpy(self.branch("triggerTime"))[row]
        charge = _flat(self.branch("hitPMTCharge")) / charge_unit
        return Hits((np.cumsum(self.first) - 1)[row], _flat(self.branch("hitPMTID")), time, charge)


def _flat(lists: Any) -> np.ndarray:
    return awkward.to_numpy(awkward.flatten(lists))
