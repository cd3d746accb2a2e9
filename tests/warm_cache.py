"""Compiles what every fit needs into the cache, so that test processes do not all do so at once."""

from pathlib import Path

from rayfree.engine.nets import compile_fits
from rayfree.model.folder import Model

if __name__ == "__main__":
    compile_fits(Model.load(Path(__file__).parent / "data/format-3/model"))
