"""KM3NeT's offline ROOT files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field
from upath import UPath

from rayfree.data.detector import Detector
from rayfree.data.events import RIVAL, Events, offsets_of, owners
from rayfree.errors import InputError
from rayfree.io.storage import require
from rayfree.io.text import first_bytes, read_text
from rayfree.readers.datx import is_datx, read_datx
from rayfree.readers.detx import Detx, is_detx, photons_of, read_detx, slewing_of
from rayfree.readers.reader import Reader
from rayfree.readers.reading import Hits, Reading, check_positions
from rayfree.readers.root import counts, flat, opened, trees_of
from rayfree.readers.settings import ImportSettings
from rayfree.readers.table import compound_ids
from rayfree.readers.truth import (
    CHARGED_CURRENT,
    NEUTRAL_CURRENT,
    NEUTRINOS,
    STANDARD,
    Columns,
    TrueParticle,
    from_travel,
    leading_muons,
    only,
)
from rayfree.sources.line import MUON_SPEED

EVENTS_PER_BATCH = 256  # an event has thousands of noise hits
FRAME = 1e8  # ns
JPP = 4000  # the type of a track that Jpp's chain fitted
MUON_STAGES = range(1, 100)  # of that chain, up to JGandalf's and the energy's
PRIMARY = 100  # the status of the incoming neutrino
PROPAGATED = -1001  # of a muon where it was made, if it shines only from further on


class Km3net(Reader):
    """The tree `E`, with a .detx as its geometry."""

    times: Literal["auto", "raw", "calibrated"] = "auto"
    """Raw times get the .detx's t0 and the slewing correction. `auto` takes whole nanoseconds for
    raw."""

    most_shift: float = Field(default=5.0, gt=0)
    """How far a hit's own position may be from its PMT's in the .detx, in m. Strings sway, so up to
    this the hits' positions are used. Beyond it, the .detx is taken for another detector's."""
    particle: TrueParticle = "primary"
    """Whose truth to take: that of the interaction, or of the most energetic `muon`, for a line."""

    unused: ClassVar[tuple[str, ...]] = ("units.charge",)
    maps_hits: ClassVar[bool] = False

    def recognises(self, path: UPath) -> bool:
        trees = trees_of(path)
        if "E" in trees and "KM3NET_EVENT" in trees:  # an online file has an empty tree E
            with opened(path) as file:
                return bool(file["E"].num_entries)
        return "E" in trees

    def _check_positions(self, path: UPath, detector: Detector, batch: _Batch) -> None:
        place = batch.vectors("hits.pos")
        is_filled = place.any(axis=1)
        advice = " If that is meant, allow it with --option most_shift=METRES."
        ids = batch.sensor_ids(path)[is_filled]
        check_positions(path, detector, ids, place[is_filled], self.most_shift, advice)

    def sensors(
        self, paths: Sequence[UPath], settings: ImportSettings, given: Detector | None
    ) -> Detector:
        """Where hits carry their PMT's place, the truth is in that frame, so it wins over the
        .detx."""
        given = super().sensors(paths, settings, given)
        with opened(paths[0]) as file:
            hits = _Batch(file["E"], 0, 4 * EVENTS_PER_BATCH)
            self._check_positions(paths[0], given, hits)
            rows = given.rows_of(hits.sensor_ids(paths[0]))
            place = hits.vectors("hits.pos")
            facing = hits.vectors("hits.dir")
        known = (rows >= 0) & place.any(axis=1)
        if not known.any() or abs(place[known] - given.position[rows[known]]).max() < 0.02:
            return given
        shift = pd.DataFrame(np.full((len(given), 3), np.nan))
        shift.iloc[rows[known]] = place[known] - given.position[rows[known]]
        shift = shift.fillna(shift.groupby(given.ids // 10**6).transform("mean")).fillna(
            shift.mean()
        )
        direction = given.direction.copy()
        direction[rows[known]] = facing[known]
        return Detector.of(
            given.position + shift.to_numpy(), given.ids, direction, given.kind, given.on
        )

    def read(self, reading: Reading) -> Iterator[Events]:
        settings = reading.settings
        path = require(reading.settings.geometry or "")
        if settings.hits not in (None, "all", "triggered"):
            raise InputError(
                f'--hits is "{settings.hits}"; a KM3NeT file has "all" and "triggered".'
            )
        detx = _detector_file(path)
        if not np.array_equal(detx.detector.position, reading.detector.position):
            reading.note("KM3NeT: the hits' own positions differ from the .detx, and are used.")
        reading.note(
            f"KM3NeT: {settings.hits or 'all'} hits; charge is from the time over threshold."
        )
        with opened(reading.path) as file:
            for start in range(0, file["E"].num_entries, EVENTS_PER_BATCH):
                batch = _Batch(file["E"], start, start + EVENTS_PER_BATCH)
                self._check_positions(reading.path, reading.detector, batch)
                hits = self._hits(reading, batch, detx.time_offset)
                truth, columns = (_muons if self.particle == "muon" else _truth)(reading, batch)
                columns |= {
                    name: batch.flat(name) for name in ("run_id", "frame_index", *settings.carry)
                }
                columns |= _best_muon_fit(batch)
                for name, branch in settings.map_of_truth.items():
                    (truth if name in STANDARD else columns)[name] = batch.flat(branch)
                yield reading.events(batch.flat("id").astype(np.int64), hits, truth, columns)

    def _hits(self, reading: Reading, batch: _Batch, time_offset: np.ndarray) -> Hits:
        ids = batch.sensor_ids(reading.path)
        time = batch.flat("hits.t")
        tot = batch.flat("hits.tot")
        if self.times == "raw" or (self.times == "auto" and (time == time.round()).all()):
            time = time + time_offset[reading.detector.rows_of(ids)] - slewing_of(tot)
            reading.note(
                "KM3NeT: times are raw, so the .detx's t0 and the slewing correction were applied."
            )
        else:
            reading.note("KM3NeT: times are calibrated already, and are kept.")
        kept = batch.flat("hits.trig") != 0 if reading.settings.hits == "triggered" else slice(None)
        return Hits(
            owners(batch.counts("hits.t"))[kept], ids[kept], time[kept], photons_of(tot)[kept]
        )


def _detector_file(path: UPath) -> Detx:
    if is_datx(first_bytes(path)):
        return read_datx(path)
    if not is_detx(text := read_text(path)):
        raise InputError(
            f"{path} is no .detx or .datx, which a KM3NeT file needs for its PMTs and their time "
            "offsets."
        )
    return read_detx(path, text)


class _Batch:
    def __init__(self, tree: Any, start: int, stop: int) -> None:
        self.tree = tree
        self.start = start
        self.stop = stop

    def has(self, name: str) -> bool:
        return bool(self.tree.keys(filter_name=name))

    def array(self, name: str) -> Any:
        return self.tree[name].array(entry_start=self.start, entry_stop=self.stop)

    def flat(self, name: str) -> np.ndarray:
        return flat(self.array(name))

    def counts(self, name: str) -> np.ndarray:
        return counts(self.array(name))

    def vectors(self, name: str) -> np.ndarray:
        return np.column_stack([self.flat(f"{name}.{axis}") for axis in "xyz"])

    def sensor_ids(self, path: UPath) -> np.ndarray:
        return compound_ids([self.flat("hits.dom_id"), self.flat("hits.channel_id")], str(path))


def _best_muon_fit(batch: _Batch) -> Columns:
    """Returns the file's own track: that with the most stages, and then the highest likelihood."""
    if not batch.has("trks.rec_stages"):
        return {}
    tracks = batch.counts("trks.lik")
    owner = owners(tracks)
    stages = [own for event in batch.array("trks.rec_stages").to_list() for own in event]
    is_of_muon = np.array([bool(own) and max(own) in MUON_STAGES for own in stages], bool)
    is_of_muon &= batch.flat("trks.rec_type") == JPP
    order = np.lexsort((batch.flat("trks.lik"), np.array(list(map(len, stages))), owner))
    best = dict(zip(owner[order][is_of_muon[order]], order[is_of_muon[order]], strict=True))
    fit = from_travel(batch.vectors("trks.dir")) | {"energy": batch.flat("trks.E")}
    fit["energy"] = np.where(fit["energy"] > 0, fit["energy"], np.nan)
    columns = {RIVAL + name: np.full(len(tracks), np.nan) for name in fit}
    for name, values in fit.items():
        columns[RIVAL + name][list(best)] = values[list(best.values())]
    return columns


def _time_zero(batch: _Batch) -> np.ndarray:
    """Returns the start of each event's simulation, on the clock of its hits."""
    return batch.flat("mc_t") - (batch.flat("frame_index") - 1) * FRAME


def _muons(reading: Reading, batch: _Batch) -> tuple[Columns, Columns]:
    counts = batch.counts("mc_trks.type")
    if not counts.any():
        return {}, {}
    reading.note("KM3NeT: the truth is that of the most energetic muon, where it begins to shine.")
    owner = owners(counts)
    own = dict(zip("xyz", batch.vectors("mc_trks.pos").T, strict=True))
    own["t"] = batch.flat("mc_trks.t") + _time_zero(batch)[owner]
    own |= from_travel(batch.vectors("mc_trks.dir")) | {"energy": batch.flat("mc_trks.E")}
    pdg = batch.flat("mc_trks.type")
    is_propagated = np.zeros(len(pdg), bool)
    if batch.has("mc_trks.status"):
        is_propagated = batch.flat("mc_trks.status") == PROPAGATED
    made = leading_muons(owner, pdg * is_propagated, own, len(counts))
    shining = leading_muons(owner, pdg * ~is_propagated, own, len(counts))
    # The copy that shines has its own place and energy, but hardly any time of flight.
    flown = np.linalg.norm([shining[axis] - made[axis] for axis in "xyz"], axis=0)
    arrival = made["t"] + flown / MUON_SPEED
    lacks_flight = shining["t"] < (made["t"] + arrival) / 2
    return shining | {"t": np.where(lacks_flight, arrival, shining["t"])}, {}


def _truth(reading: Reading, batch: _Batch) -> tuple[Columns, Columns]:
    counts = batch.counts("mc_trks.type")
    if not counts.any():
        return {}, {}
    reading.note(
        "KM3NeT: directions became came-from; a neutral current deposits y × primary_energy."
    )
    firsts = offsets_of(counts)[:-1]
    rows = firsts.clip(max=counts.sum() - 1)
    if batch.has("mc_trks.status"):
        marked = np.flatnonzero(batch.flat("mc_trks.status") == PRIMARY)[::-1]
        rows[owners(counts)[marked]] = marked
        is_neutrino = np.isin(abs(batch.flat("mc_trks.type")[marked]), NEUTRINOS)
        per_event = np.bincount(owners(counts)[marked[is_neutrino]])
        reading.note_primaries((per_event > 1).sum(), "that of the first")
    pdg = batch.flat("mc_trks.type")[rows]
    energy = batch.flat("mc_trks.E")[rows]
    truth = dict(zip("xyz", batch.vectors("mc_trks.pos")[rows].T, strict=True))
    truth["t"] = batch.flat("mc_trks.t")[rows] + _time_zero(batch)
    truth |= from_travel(batch.vectors("mc_trks.dir")[rows])
    bjorken_y, code = np.array(_interactions(batch, rows - firsts), float).T
    truth |= reading.of_neutrino(
        pdg,
        np.select([code == 2, code == 3], [CHARGED_CURRENT, NEUTRAL_CURRENT], 0),
        energy,
        bjorken_y,
    )
    neutrino = (counts > 0) & np.isin(abs(pdg), NEUTRINOS)
    reading.note(
        "KM3NeT: {} events are atmospheric muons or noise, which lack a vertex.", (~neutrino).sum()
    )
    columns = {
        "primary_energy": energy,
        "pdg": pdg * 1.0,
        "is_track": 1.0 * ((abs(pdg) == 14) & (code == 2)),
    }
    return only(truth, neutrino), only(columns, counts > 0)


def _interactions(batch: _Batch, rows: np.ndarray) -> list[tuple[float, float]]:
    """Returns each event's Bjorken y, and 2 for a charged current or 3 for a neutral one."""
    lists = batch.array("w2list").to_list()
    if all(len(values) > 10 for values in lists) or not batch.has("mc_trks.usr"):
        return [
            (values[8], values[10]) if len(values) > 10 else (np.nan, np.nan) for values in lists
        ]
    tracks = zip(
        batch.array("mc_trks.usr_names").to_list(),
        batch.array("mc_trks.usr").to_list(),
        rows,
        strict=True,
    )
    named = (
        dict(zip(names[row], values[row], strict=False)) if values else {}
        for names, values, row in tracks
    )
    return [(entry.get("by", np.nan), entry.get("cc", np.nan)) for entry in named]
