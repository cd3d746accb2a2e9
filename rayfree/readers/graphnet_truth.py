"""The truth tables of GraphNeT's files, whose columns follow the experiment that they came from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np

from rayfree.parameters.angles import ANGLES
from rayfree.readers.reading import Reading
from rayfree.readers.table import Table
from rayfree.readers.truth import (
    CHARGED_CURRENT,
    MUON,
    NEUTRAL_CURRENT,
    NEUTRINOS,
    STANDARD,
    Columns,
    TrueParticle,
    deposited,
    from_going_to,
    from_travel,
    muon_of_neutrino,
    only,
    padded,
)

Elasticity = Literal["auto", "y", "one_minus_y"]

ICECUBE_PADDING = -1
KM3NET_PADDING = 99_999_999
_HEADER = ("RunID", "SubrunID", "EventID", "SubEventID", "pid", "interaction_type")


def is_nubench(table: Table) -> bool:
    """GraphNeT's own conversion of Prometheus has the same truth, but for Bjorken y."""
    has_more = table.first_of("bjorken_x", "visible_inelasticity") or "bjorkeny" in table.spellings
    return table.has("initial_state_energy") and bool(has_more)


def is_truth(columns: Sequence[str]) -> bool:
    """Says whether a table of these columns is a simulation's truth, and no fit."""
    names = set(columns)
    of_icecube = "position_x" in names and names & {"pid", "interaction_type", "sim_type"}
    return bool(of_icecube or names & set(_PRODUCERS))


def elasticity_of(tables: Iterable[Table]) -> Elasticity:
    """Returns what the column `elasticity` holds in rows without `is_starting`; `auto` if nothing
    tells.

    In a muon neutrino's charged current, y is the share of the energy that is not the track's.
    """
    as_y = 0.0
    as_complement = 0.0
    has_starting = False
    for table in tables:
        if not table.has("elasticity"):
            break
        has_starting = table.has("starting")
        column = _known(table, "elasticity")
        share = 1 - _known(table, "energy_track") / _known(table, "energy")
        share = np.where(np.isnan(share), _known(table, "inelasticity"), share)
        makes_muon = abs(_known(table, "pid")) == 14
        makes_muon &= _known(table, "interaction_type") == CHARGED_CURRENT
        tells = makes_muon & (share < 1) & ~_holds_complement(table)
        as_y += np.nansum(abs(column - share)[tells])
        as_complement += np.nansum(abs(1 - column - share)[tells])
    if abs(as_y - as_complement) > 0.02:
        return "y" if as_y < as_complement else "one_minus_y"
    return "one_minus_y" if has_starting else "auto"


def _holds_complement(table: Table) -> np.ndarray:
    """Returns the rows that show by themselves that their `elasticity` is 1 − y."""
    rows = np.isfinite(_optional(table, "is_starting"))
    if table.has("sim_type"):
        rows |= table.labels("sim_type").astype(str) == "LeptonInjector"
    return rows


def _bjorken_y(reading: Reading, table: Table, elasticity: Elasticity) -> np.ndarray:
    if table.has("bjorken_y") or not table.has("elasticity"):
        return _known(table, "bjorken_y")
    column = _known(table, "elasticity")
    is_complement = np.full(len(table), elasticity == "one_minus_y")
    if reading.settings.options.get("elasticity", "auto") == "auto":
        is_complement |= _holds_complement(table)
    is_given = np.isfinite(column)
    reading.note(
        "GraphNeT: in {} events, elasticity is read as 1 − y, as it is since November 2024.",
        (is_complement & is_given).sum(),
    )
    caveat = " Nothing in the file confirms that." if elasticity == "auto" else ""
    reading.note(
        "GraphNeT: in {} events, elasticity is read as Bjorken y, as it was until November 2024."
        f"{caveat} For a later file, use --option elasticity=one_minus_y.",
        (~is_complement & is_given).sum(),
    )
    return np.where(is_complement, 1 - column, column)


def truth_of(
    reading: Reading, table: Table, elasticity: Elasticity, particle: TrueParticle
) -> tuple[Columns, Columns]:
    """Returns the truth, and the carried columns.

    A mapped column is read in its experiment's conventions.
    """
    producer = table.first_of(*_PRODUCERS)
    mapped = {
        name: table.numbers(name)
        for name in STANDARD
        if table.is_mapped(name) and name not in ANGLES
    }
    if producer:
        truth, columns = _PRODUCERS[producer](reading, table)
    else:
        truth, columns = _icecube(reading, table, elasticity)
        mapped = padded(mapped, ICECUBE_PADDING)
    if particle == "muon":
        truth = _muon(reading, table, truth, columns)
    elif producer in (None, "true_pos_x") and truth:
        truth = reading.without_cosmic_vertices(truth, _optional(table, "pid", "true_pdgid"))
    if not truth and not mapped:
        reading.note(
            "The truth table has none of the columns that GraphNeT writes. Name yours with --map."
        )
    further = [
        name for name in reading.settings.map if name not in STANDARD and table.is_mapped(name)
    ]
    return truth | mapped, columns | {
        name: table.labels(name) for name in (*reading.settings.carry, *further)
    }


def _muon(reading: Reading, table: Table, truth: Columns, columns: Columns) -> Columns:
    """Returns the truth of a muon from the atmosphere, or of the one that a neutrino made."""
    if not truth:
        return truth
    pdg = columns.get("pid", _optional(table, "pid"))
    current = _optional(table, "interaction_type", "interaction", "is_cc_flag")
    muon = muon_of_neutrino(truth, pdg, current)
    own_angles = (
        ("muon_azimuth", "muon_zenith"),
        ("primary_lepton_1_direction_phi", "primary_lepton_1_direction_theta"),
    )
    names = next((names for names in own_angles if table.has(*names)), None)
    if names:
        muon |= _own_direction(reading, muon, *(_known(table, name) for name in names))
        reading.note("GraphNeT: the truth is the muon's own, where it was made.")
    else:
        reading.note("GraphNeT: a neutrino's muon gets its direction, as the file has no other.")
    is_muon = abs(pdg) == MUON
    itself = truth | {"energy": columns.get("primary_energy", np.nan)}
    return {name: np.where(is_muon, itself[name], values) for name, values in muon.items()}


def _own_direction(
    reading: Reading, neutrino: Columns, azimuth: np.ndarray, zenith: np.ndarray
) -> Columns:
    """Returns the came-from angles of each neutrino's muon, from those of its travel.

    NuBench's files may have the muon's azimuth turned by π. A muon goes on forwards, which tells.
    """
    own = from_going_to(azimuth, zenith)
    sines = np.sin(own["zenith"]) * np.sin(neutrino["zenith"])
    if np.nansum(sines * np.cos(own["azimuth"] - neutrino["azimuth"])) < 0:
        reading.note(
            "GraphNeT: the muon's azimuth is turned by π from its neutrino's, and is mended."
        )
        own = from_going_to(azimuth + np.pi, zenith)
    return only(own, np.isfinite(neutrino["zenith"]))


def _read(table: Table, names: dict[str, str]) -> Columns:
    """Returns our name's column if it is mapped, and else theirs."""
    names = {ours: ours if table.is_mapped(ours) else theirs for ours, theirs in names.items()}
    return {ours: table.numbers(name) for ours, name in names.items() if table.has(name)}


def _optional(table: Table, *names: str) -> np.ndarray:
    name = table.first_of(*names)
    return table.numbers(name) if name else np.full(len(table), np.nan)


def _known(table: Table, name: str) -> np.ndarray:
    """Returns an optional column of IceCube's truth, without its padding."""
    values = _optional(table, name)
    return np.where(values == ICECUBE_PADDING, np.nan, values)


def _going_to(table: Table, prefix: str, position: str) -> Columns:
    truth = _read(table, {a: position + a for a in "xyz"} | {a: prefix + a for a in ANGLES})
    return truth | (
        from_going_to(truth["azimuth"], truth["zenith"]) if set(ANGLES) <= set(truth) else {}
    )


def _icecube(reading: Reading, table: Table, elasticity: Elasticity) -> tuple[Columns, Columns]:
    reading.note(
        "GraphNeT, IceCube: −1 is read as missing; energy is energy_track plus energy_cascade."
    )
    names = {axis: f"position_{axis}" for axis in "xyz"} | {name: name for name in ANGLES}
    truth = padded(_read(table, names | {"t": "interaction_time"}), ICECUBE_PADDING)
    pid = _known(table, "pid")
    current = _known(table, "interaction_type")
    energy = _known(table, "energy")
    bjorken_y = _bjorken_y(reading, table, elasticity)
    if table.has("energy_track"):
        track = _known(table, "energy_track")
        if table.has("energy_cascade"):
            cascade = _known(table, "energy_cascade")
        else:
            cascade = (energy - track).clip(0)
        # GraphNeT takes the cascade as all that is no track, an outgoing neutrino included.
        whole = (current == NEUTRAL_CURRENT) & (track + cascade > 0.999 * energy)
        reading.note(
            "GraphNeT: {} neutral-current events deposit y × energy, or lack it where y is "
            "missing.",
            whole.sum(),
        )
        truth |= deposited(track, np.where(whole, bjorken_y * energy, cascade))
        lacks = np.isnan(track + cascade)
        reading.note_taus(pid[~lacks], current[~lacks])
        rest = reading.of_neutrino(pid[lacks], current[lacks], energy[lacks], bjorken_y[lacks])
        for name, values in rest.items():
            truth[name][lacks] = values
    elif table.has("energy", "pid", "interaction_type"):
        truth |= reading.of_neutrino(pid, current, energy, bjorken_y)
    columns = {"primary_energy": energy} if table.has("energy") else {}
    return truth, columns | {name: table.numbers(name) for name in _HEADER if table.has(name)}


def _prometheus(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note(
        "GraphNeT, Prometheus: going-to angles became came-from; sensors are matched by position."
    )
    truth = _going_to(table, "injection_", "injection_position_") | {"t": np.zeros(len(table))}
    kind = abs(table.numbers("primary_lepton_1_type"))
    lepton = table.numbers("primary_lepton_1_energy")
    shower = lepton * ~np.isin(kind, (MUON, *NEUTRINOS)) + table.numbers("primary_hadron_1_energy")
    columns = {
        "primary_energy": table.numbers("injection_energy"),
        "pid": table.numbers("injection_type"),
    }
    return truth | deposited(lepton * (kind == MUON), shower), columns


def _nubench(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    name = "NuBench" if is_nubench(table) else "GraphNeT, Prometheus"
    reading.note(
        f"{name}: going-to angles became came-from; a neutral current deposits y × energy."
    )
    pid = _optional(table, "initial_state_type")
    current = _optional(table, "interaction")
    energy = table.numbers("initial_state_energy")
    truth = _going_to(table, "initial_state_", "initial_state_")
    truth |= reading.of_neutrino(pid, current, energy, _optional(table, "bjorken_y"))
    if is_nubench(table):
        reading.note(
            "NuBench has no vertex time: use --estimate-time to train. Only events with pulses "
            "are read."
        )
    else:
        truth["t"] = np.zeros(len(table))  # Prometheus counts time from the interaction
    is_track = 1.0 * ((abs(pid) == 14) & (current == CHARGED_CURRENT))
    return truth, {
        "primary_energy": energy,
        "pid": pid,
        "interaction": current,
        "is_track": is_track,
    }


def _km3net(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note(
        "GraphNeT, KM3NeT: the direction of travel became came-from angles; only neutrinos have a "
        "vertex."
    )
    names = {a: f"true_pos_{a}" for a in "xyz"} | {f"dir_{a}": f"true_dir_{a}" for a in "xyz"}
    truth = padded(_read(table, names), KM3NET_PADDING)
    truth |= from_travel(np.column_stack([truth.pop(f"dir_{axis}") for axis in "xyz"]))
    pid, energy, charged = (
        _optional(table, name) for name in ("true_pdgid", "true_E", "is_cc_flag")
    )
    pid, energy = (np.where(values == KM3NET_PADDING, np.nan, values) for values in (pid, energy))
    current = np.select([charged == 1, charged == 0], [CHARGED_CURRENT, NEUTRAL_CURRENT], 0)
    bjorken_y = _optional(table, "bjorken_y", "Bj_y", "true_y")
    truth |= reading.of_neutrino(
        pid, current, energy, np.where(abs(bjorken_y - 0.5) <= 0.5, bjorken_y, np.nan)
    )
    return truth, {"primary_energy": energy, "pid": pid}


# By a column that only they have. Any other truth is IceCube's.
_PRODUCERS = {
    "injection_energy": _prometheus,
    "initial_state_energy": _nubench,
    "true_pos_x": _km3net,
}
