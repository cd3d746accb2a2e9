"""Turns LLVM code into a function for this CPU, and keeps the result on disk."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import llvmlite.binding as llvm
from upath import UPath

from rayfree.compiled import cache_folder, cpu_key, host
from rayfree.io.storage import digest, write_whole

_ENGINES: list[llvm.ExecutionEngine] = []  # an engine owns the memory of its code


def optimised_object(source: str, machine: llvm.TargetMachine) -> bytes:
    """Returns the object file of LLVM source."""
    module = llvm.parse_assembly(source)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = False  # the kernel's loops are already as wide as the registers allow
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return machine.emit_object(module)


@cache
def load(source: str, name: str, pointers: int, cpu: tuple[str, str]) -> Callable[..., None]:
    """Returns the function `void name(int64, pointer…)` of this source."""
    host()
    machine = llvm.Target.from_default_triple().create_target_machine(*cpu, opt=3, jit=True)
    path = UPath(cache_folder() / cpu_key() / "kernels") / digest(
        [source, cpu, llvm.llvm_version_info]
    )
    stored = path.read_bytes() if path.exists() else b""
    checksum = stored[:16]
    code = stored[16:]
    if checksum != digest(code).encode():
        code = optimised_object(source, machine)
        with suppress(OSError):  # a full disk costs only the cache
            write_whole(path, digest(code).encode() + code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * pointers)(
        engine.get_function_address(name)
    )
