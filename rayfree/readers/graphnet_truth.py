"""The truth tables of GraphNeT's files, whose columns follow the experiment that they came from."""

from __future__ import annotations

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
    deposited,
    from_going_to,
    from_travel,
    of_neutrino,
    only,
)

_HEADER = ("RunID", "SubrunID", "EventID", "SubEventID", "pid", "interaction_type")


def is_nubench(table: Table) -> bool:
    """By the columns of its truth."""
    return table.has("initial_state_energy")


def truth_of(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    """The truth, and the carried columns. A mapped column is read in its experiment's conventions."""
    kinds = {"injection_energy": _prometheus, "initial_state_energy": _nubench, "true_pos_x": _km3net}
    read = kinds.get(table.first_of(*kinds) or "", _icecube)
    truth, columns = read(reading, table)
    mapped = {name: table.numbers(name) for name in STANDARD if table.is_mapped(name) and name not in ANGLES}
    if read is _icecube:
        mapped = {name: np.where(values == -1, np.nan, values) for name, values in mapped.items()}
    if not truth and not mapped:
        reading.note("The truth table has none of the columns that GraphNeT writes. Name yours with --map.")
    further = [name for name in reading.settings.map if name not in STANDARD and table.is_mapped(name)]
    return truth | mapped, columns | {name: table.labels(name) for name in (*reading.settings.carry, *further)}


def _read(table: Table, names: dict[str, str]) -> Columns:
    """Our name's column if it is mapped, and else theirs."""
    names = {ours: ours if table.is_mapped(ours) else theirs for ours, theirs in names.items()}
    return {ours: table.numbers(name) for ours, name in names.items() if table.has(name)}


def _optional(table: Table, *names: str) -> np.ndarray:
    name = table.first_of(*names)
    return table.numbers(name) if name else np.full(len(table), np.nan)


def _going_to(reading: Reading, table: Table, prefix: str, position: str) -> Columns:
    truth = reading.known(_read(table, {a: position + a for a in "xyz"} | {a: prefix + a for a in ANGLES}))
    return truth | (from_going_to(truth["azimuth"], truth["zenith"]) if set(ANGLES) <= set(truth) else {})


def _icecube(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note("GraphNeT, IceCube: −1 is read as missing; energy is energy_track plus energy_cascade.")

    def known(*names: str) -> np.ndarray:
        values = _optional(table, *names)
        return np.where(values == -1, np.nan, values)

    truth = _read(table, {axis: f"position_{axis}" for axis in "xyz"} | {name: name for name in ANGLES})
    truth = {name: np.where(values == -1, np.nan, values) for name, values in truth.items()}
    pid, current, energy = known("pid"), known("interaction_type"), known("energy")
    bjorken_y = known("bjorken_y", "elasticity")  # GraphNeT stores GENIE's y under that name
    if table.has("energy_track"):
        track = known("energy_track")
        cascade = known("energy_cascade") if table.has("energy_cascade") else (energy - track).clip(0)
        # GraphNeT takes the cascade as all that is no track, an outgoing neutrino included.
        whole = (current == NEUTRAL_CURRENT) & (track + cascade > 0.999 * energy)
        reading.note(
            "GraphNeT: {} neutral-current events deposit y × energy, or lack it where y is missing.", whole.sum()
        )
        truth |= deposited(track, np.where(whole, bjorken_y * energy, cascade))
    elif table.has("energy", "pid", "interaction_type"):
        truth |= of_neutrino(pid, current, energy, bjorken_y)
    muon = abs(pid) == MUON
    reading.note(
        "GraphNeT: {} events are atmospheric muons, whose position is no vertex, so they lack one.", muon.sum()
    )
    truth |= only({name: values for name, values in truth.items() if name not in ANGLES}, ~muon)
    columns = {"primary_energy": energy} if table.has("energy") else {}
    return truth, columns | {name: table.numbers(name) for name in _HEADER if table.has(name)}


def _prometheus(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note("GraphNeT, Prometheus: going-to angles became came-from; sensors are matched by position.")
    truth = _going_to(reading, table, "injection_", "injection_position_") | {"t": np.zeros(len(table))}
    kind, lepton = abs(table.numbers("primary_lepton_1_type")), table.numbers("primary_lepton_1_energy")
    shower = lepton * ~np.isin(kind, (MUON, *NEUTRINOS)) + table.numbers("primary_hadron_1_energy")
    columns = {"primary_energy": table.numbers("injection_energy"), "pid": table.numbers("injection_type")}
    return truth | deposited(lepton * (kind == MUON), shower), columns


def _nubench(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note("NuBench: going-to angles became came-from; a neutral current deposits bjorken_y × energy.")
    reading.note("NuBench has no vertex time: use --estimate-time to train. Only events with pulses are read.")
    pid, current = _optional(table, "initial_state_type"), _optional(table, "interaction")
    energy = table.numbers("initial_state_energy")
    truth = _going_to(reading, table, "initial_state_", "initial_state_")
    truth |= of_neutrino(pid, current, energy, _optional(table, "bjorken_y"))
    is_track = 1.0 * ((abs(pid) == 14) & (current == CHARGED_CURRENT))
    return truth, {"primary_energy": energy, "pid": pid, "interaction": current, "is_track": is_track}


def _km3net(reading: Reading, table: Table) -> tuple[Columns, Columns]:
    reading.note("GraphNeT, KM3NeT: the direction of travel became came-from angles; only neutrinos have a vertex.")
    truth = reading.known(
        _read(table, {a: f"true_pos_{a}" for a in "xyz"} | {f"dir_{a}": f"true_dir_{a}" for a in "xyz"})
    )
    truth |= from_travel(np.column_stack([truth.pop(f"dir_{axis}") for axis in "xyz"]))
    pid, energy, charged = (_optional(table, name) for name in ("true_pdgid", "true_E", "is_cc_flag"))
    current = np.select([charged == 1, charged == 0], [CHARGED_CURRENT, NEUTRAL_CURRENT], 0)
    bjorken_y = _optional(table, "bjorken_y", "Bj_y", "true_y")
    truth |= of_neutrino(pid, current, energy, np.where(abs(bjorken_y - 0.5) <= 0.5, bjorken_y, np.nan))
    reading.note("GraphNeT: {} events are atmospheric muons, which lack a vertex.", (abs(pid) == MUON).sum())
    truth |= only({axis: truth[axis] for axis in "xyz"}, abs(pid) != MUON)
    return truth, {"primary_energy": energy, "pid": pid}
