"""The kinds of hit in a RAT-PAC ntuple, and the calibration of its electronic ones."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rayfree.data.detector import Detector
from rayfree.data.events import owners
from rayfree.errors import InputError
from rayfree.readers.reading import Reading
from rayfree.readers.root import counts, flat

ROWS_TO_MEASURE = 10_000
# The PMT, time and charge of each kind of electronic hit, in the names of each era.
_ELECTRONIC = {
    "triggered": [("hitPMTID", "hitPMTTime", "hitPMTCharge")],
    "digitised": [
        ("digitPMTID", "digitTime", "digitCharge"),
        ("hitPMTID", "hitPMTDigitizedTime", "hitPMTDigitizedCharge"),
    ],
}
_CLEANING_MASK = "digitHitCleaningMask"
_OFFSETS_APPLIED = re.compile(r"(?mi)^[^#\n]*apply_cable_offset\s+(1|true)")


class Electronics(NamedTuple):
    """How to read a file's triggered or digitised hits."""

    branches: tuple[str, ...]  # of the PMT, the time and the charge
    pmts: Detector
    time_offset: np.ndarray  # (pmts,) ns that its times still hold
    charge_unit: np.ndarray  # (pmts,) of one photo-electron
    cleaning_mask: str | None  # the branch of the flags
    keeps_flagged: bool


def electronics_of(
    reading: Reading, file: Any, pmts: Detector, cable_offsets: str, flagged_hits: str
) -> Electronics | None:
    """Returns None where the true photo-electrons are read."""
    tree = file["output"]
    kind, branches = _chosen_hits(reading, tree)
    if kind != "digitised" and (cable_offsets, flagged_hits) != ("auto", "drop"):
        raise InputError("the options cable_offsets and flagged_hits need --hits digitised.")
    if kind == "true":
        if reading.settings.units.charge:
            raise InputError(
                f"the true photo-electrons of {reading.path} each count as 1, so --unit charge has "
                "nothing to apply to. For hits with charges, use --hits triggered."
            )
        if not reading.settings.hits:
            reading.note(
                "RAT-PAC: warning: real data have no true photo-electrons, and a model of them "
                "cannot fit a digitiser's hits. For those, use --hits digitised."
            )
        return None
    gain = _of_each_pmt(reading, file, "pmtChargeScale", np.ones(len(pmts)))
    gain = np.where(gain > 0, gain, 1.0)
    if np.ptp(gain):
        reading.note("RAT-PAC: each PMT's charges are divided by its pmtChargeScale.")
    unit = reading.settings.units.charge or _measured_unit(reading, tree, pmts, gain)
    reading.note(
        f"RAT-PAC: {kind} hits, on the event's clock; a photo-electron has the charge {unit:.4g}."
    )

    offset = np.zeros(len(pmts))
    if kind == "digitised":
        offset = _of_each_pmt(reading, file, "pmtCableOffset", offset)
    if offset.any():
        subtracts = cable_offsets == "subtract"
        if cable_offsets == "auto":
            subtracts = _holds_offsets(file, branches, pmts, offset)
        offset = offset * subtracts
        done, other = ("subtracted", "keep") if subtracts else ("not subtracted again", "subtract")
        reading.note(
            f"RAT-PAC: pmtCableOffset is {done}. To change that, use --option "
            f"cable_offsets={other}."
        )
    has_mask = branches[0] == "digitPMTID" and _CLEANING_MASK in tree
    mask = _CLEANING_MASK if has_mask else None
    return Electronics(branches, pmts, offset, unit * gain, mask, flagged_hits == "keep")


def _is_filled(tree: Any, *names: str) -> bool:
    """A branch may exist, and be empty in every row."""
    if not all(name in tree for name in names):
        return False
    return any(len(flat(chunk[names[-1]])) for chunk in tree[names[-1]].iterate(step_size=20_000))


def _chosen_hits(reading: Reading, tree: Any) -> tuple[str, tuple[str, ...]]:
    """Returns the kind of hits to read, and the branches of electronic ones."""
    present: dict[str, tuple[str, ...]] = {}
    if _is_filled(tree, "mcPEFrontEndTime") or _is_filled(tree, "mcPETime"):
        present["true"] = ()
    for kind, eras in _ELECTRONIC.items():
        for names in eras:
            if kind not in present and _is_filled(tree, *names):
                present[kind] = names
    asked = (reading.settings.hits or "").lower()
    kind = re.sub(r"^digit(i[sz]ed)?$", "digitised", asked) or next(iter(present), "true")
    if kind not in ("true", *_ELECTRONIC):
        raise InputError(
            f'--hits is "{reading.settings.hits}"; a RAT-PAC file has "true", "triggered" and '
            '"digitised".'
        )
    if kind != "true" and kind not in present:
        advice = f" Use --hits {next(iter(present))}." if present else ""
        raise InputError(f"{reading.path} has no {kind} hits.{advice}")
    return kind, present.get(kind, ())


def _of_each_pmt(reading: Reading, file: Any, name: str, default: np.ndarray) -> np.ndarray:
    if name not in file["meta"]:
        return default
    first, *others = file["meta"][name].array(library="np")
    if any(not np.array_equal(first, other) for other in others):
        raise InputError(f"{reading.path} joins runs that differ in {name}. Import each alone.")
    return np.asarray(first, float) if len(first) else default


def _first_rows(tree: Any, name: str) -> Any:
    return tree[name].array(entry_stop=ROWS_TO_MEASURE)


def _measured_unit(reading: Reading, tree: Any, pmts: Detector, gain: np.ndarray) -> float:
    """Returns the mean charge of a true photo-electron, on a PMT whose gain is 1."""
    singles = flat(_first_rows(tree, "mcPECharge")) if "mcPECharge" in tree else np.zeros(0)
    if not len(singles):
        raise InputError(
            f"{reading.path} does not say what charge a photo-electron has. Use --unit "
            "charge=VALUE."
        )
    if "mcPEPMTID" in tree:
        return float(np.mean(singles / gain[pmts.rows_of(flat(_first_rows(tree, "mcPEPMTID")))]))
    return float(np.mean(singles) / gain.mean())


def _holds_offsets(
    file: Any, branches: tuple[str, ...], pmts: Detector, offset: np.ndarray
) -> bool:
    """Says whether digitised times still have the cables' delays, as triggered times never do."""
    tree = file["output"]

    def times_of(names: tuple[str, ...]) -> pd.DataFrame:
        pmt, time = (_first_rows(tree, name) for name in names[:2])
        return pd.DataFrame({"row": owners(counts(time)), "pmt": flat(pmt), "time": flat(time)})

    triggered = _ELECTRONIC["triggered"][0]
    if _is_filled(tree, *triggered):
        pairs = times_of(branches).merge(times_of(triggered), on=["row", "pmt"])
        if len(pairs):
            delay = (pairs["time_x"] - pairs["time_y"]).to_numpy()
            cable = offset[pmts.rows_of(pairs["pmt"].to_numpy())]
            return bool(np.median(abs(delay - cable)) < np.median(abs(delay)))
    macro = file["meta"]["macro"].array()[0] if "macro" in file["meta"] else ""
    return not _OFFSETS_APPLIED.search(str(macro))
