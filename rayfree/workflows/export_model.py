"""`export` of a model: its likelihood as a shared library with a C header."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

from upath import UPath

from rayfree.c_library.build import HEADER, LIBRARY, build
from rayfree.errors import InputError
from rayfree.io.storage import is_local, make_folder, refuse_to_replace
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model


def export_model(model: Model, library: UPath, native: bool, overwrite: bool) -> None:
    """The header goes beside the library, under the same name."""
    header = library.with_suffix(".h")
    if not is_local(library):
        raise InputError(f"{library}: a library is loaded from a disk, so export it to one.")
    for path in (library, header):
        refuse_to_replace(path, overwrite)
    likelihood = learned_likelihood(model, model.detector)
    make_folder(library.parent)
    with tempfile.TemporaryDirectory(dir=str(library.parent), prefix=".") as scratch:
        build(likelihood, Path(scratch), native)
        shutil.move(Path(scratch, HEADER), str(header))
        shutil.move(Path(scratch, LIBRARY), str(library))
