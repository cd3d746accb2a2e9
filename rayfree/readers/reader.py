"""The plugin kind `Reader`: a file format."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

from upath import UPath

from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.readers.settings import ImportSettings
from rayfree.settings import Settings


class Reader(Settings):
    """A file format. A subclass has `read(reading)`, which yields the events of `reading.path`.

    Its fields are its settings, which users give as `inputs.options`.
    """

    takes_units: ClassVar[bool] = False  # whether `inputs.units` and `inputs.truth` apply
    maps_hits: ClassVar[bool] = True  # whether `inputs.map` may name the columns of its hits
    unused: ClassVar[tuple[str, ...]] = ()  # keys of `inputs` that mean nothing in this format

    def recognises(self, path: UPath) -> bool:
        """Says whether this file or folder is in the format, by its content."""
        return False

    def detector(self, path: UPath, settings: ImportSettings) -> Detector | None:
        """Returns the sensors, if the file lists them."""
        return None

    def sensors(
        self, paths: Sequence[UPath], settings: ImportSettings, given: Detector | None
    ) -> Detector:
        """Returns the detector of all the files. `given` is that of `inputs.geometry`."""
        detector = given or self.detector(paths[0], settings)
        if detector is None:
            raise InputError(
                f"{paths[0]} does not say where its sensors are. Give a file of them with "
                f"--geometry."
            )
        return detector
