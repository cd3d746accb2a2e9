"""Compiles a model's kernels, and links them with the C code that feeds them."""

from __future__ import annotations

import os
import shlex
import shutil
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import llvmlite.binding as llvm
import numpy as np

from rayfree.backends.interface import BLOCK_WIDTH, DATUM, INFORMATION_WEIGHT, WEIGHT
from rayfree.backends.kernel import CompiledBackend, Kernel
from rayfree.backends.machine_code import optimised_object
from rayfree.c_library.tables import AnchorTable, ReadoutTable, parameters_of
from rayfree.compiled import host
from rayfree.errors import InputError, RunError
from rayfree.likelihood.prepared import ROUNDING_OFFSET
from rayfree.likelihood.trained import Part, TrainedLikelihood
from rayfree.version import __version__

HEADER = "likelihood.h"
LIBRARY = "likelihood.so"
ANY_CPU = ("generic", "")


class Sum(NamedTuple):
    """One term's kernel, for some of the sensors."""

    symbol: str
    term: str
    sensors: np.ndarray  # (sensors,) bool
    weights: np.ndarray


def c_compiler() -> list[str]:
    """Returns the command, with any flags that `CC` gives."""
    command = shlex.split(os.environ.get("CC") or "cc")
    if not command or not shutil.which(command[0]):
        raise InputError(
            "a library needs a C compiler. Install one, or name it in the variable CC."
        )
    return command


def build(likelihood: TrainedLikelihood, folder: Path, native: bool) -> None:
    """Leaves `LIBRARY` and `HEADER` in this folder."""
    compiler = c_compiler()
    sums = _compiled_sums(likelihood, folder, native)
    _write_c(likelihood, sums, folder)
    objects = [f"{one.symbol}.o" for one in sums]
    flags = ["-std=c99", "-O2", "-fPIC", "-shared", "-o", LIBRARY]
    command = [*compiler, *flags, "likelihood.c", *objects, "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RunError(f"{compiler[0]} could not build the library: {done.stderr.strip()[-500:]}")


def _compiled_sums(likelihood: TrainedLikelihood, folder: Path, native: bool) -> list[Sum]:
    own_cpu = host()
    cpu = own_cpu if native else ANY_CPU
    target = llvm.Target.from_default_triple()
    machine = target.create_target_machine(*cpu, opt=3, reloc="pic", codemodel="default")
    sums = []
    everywhere = np.ones(len(likelihood.detector), bool)
    nearness = likelihood.extension.backends if likelihood.extension else []
    terms = {"nearness": [Part(everywhere, backend) for backend in nearness], **likelihood.parts}
    for term, parts in terms.items():
        for number, (sensors, backend, _) in enumerate(parts):
            symbol = f"rayfree_{term}_sum_{number}"
            tile = CompiledBackend(backend.term, cpu).tile
            kernel = Kernel(backend.term, tile, derivatives=True)
            # Hidden, so that the libraries of two models never call each other's kernels.
            source = kernel.source.replace('void @"sum_rows"', f'hidden void @"{symbol}"')
            (folder / f"{symbol}.o").write_bytes(optimised_object(source, machine))
            sums.append(Sum(symbol, term, sensors, kernel.weights))
    return sums


def _write_c(likelihood: TrainedLikelihood, sums: list[Sum], folder: Path) -> None:
    detector = likelihood.detector
    hypothesis = likelihood.hypothesis
    has_text_ids = detector.ids.dtype.kind == "U"
    ids = np.arange(len(detector)) if has_text_ids else detector.ids
    by_id = np.argsort(ids)  # the C code finds a sensor by bisection
    values = {
        "release": __version__,
        "fingerprint": likelihood.model.fingerprint,
        "hypothesis": hypothesis,
        "parameters": parameters_of(hypothesis),
        "is_of_light": likelihood.model.metadata.latent is not None,
        "has_text_ids": has_text_ids,
        "ids": ids[by_id],
        "on": detector.on[by_id],
        "module_places": detector.module_position[by_id],
        "rows": likelihood.sensors.rows[by_id],
        "sums": [one._replace(sensors=one.sensors[by_id]) for one in sums],
        "timing": likelihood.timing,
        "readout": ReadoutTable.of(likelihood),
        "anchor": AnchorTable.of(hypothesis),
        "time_scale": likelihood.timing.scale,
        "rounding_offset": ROUNDING_OFFSET,
        "width": BLOCK_WIDTH,
        "fields": {"DATUM": DATUM, "WEIGHT": WEIGHT, "INFORMATION_WEIGHT": INFORMATION_WEIGHT},
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("rayfree.c_library", "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters["numbers"] = _numbers
    for name in (HEADER, "model.h", "likelihood.c"):
        (folder / name).write_text(templates.get_template(name).render(values))


def _numbers(values: Any) -> str:
    """Spells the values as C reads them back exactly."""
    return ",\n".join(repr(value * 1) for value in np.ravel(values).tolist())
