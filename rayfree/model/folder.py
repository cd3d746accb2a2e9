"""The model folder: weights in safetensors, and all else in JSON."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import safetensors.numpy
from pydantic_core import to_json
from upath import UPath

from rayfree.backends.interface import Layers
from rayfree.choices import Choice
from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.io.outputs import read_label
from rayfree.io.storage import PathLike, digest, locate, read_json, write_json, write_whole
from rayfree.model.metadata import Metadata
from rayfree.model.upgrade import upgraded, upgraded_weights
from rayfree.plugins import SOURCES
from rayfree.settings import AUTO

# The shares of events whose light counts as too dim and too bright. Bursts give a long upper tail.
RARE = (0.01, 0.004)


@dataclass(frozen=True, eq=False)
class Model:
    """A model folder's content."""

    metadata: Metadata
    detector: Detector
    # "<hit|charge>.<kind or emitter>.<relative|marginal>.<layer>.<weight|bias>".
    weights: dict[str, np.ndarray]
    history: list[dict[str, float]]  # a row for each epoch

    def layers(self, net: str, kind: int | str, part: str = "relative") -> Layers:
        prefix = f"{net}.{kind}.{part}"
        depth = sum(name.startswith(prefix + ".") for name in self.weights) // 2
        return [
            (self.weights[f"{prefix}.{n}.weight"], self.weights[f"{prefix}.{n}.bias"])
            for n in range(depth)
        ]

    @property
    def choices(self) -> tuple[Choice, ...]:
        """Returns the record of what its training left to the data."""
        return self.metadata.resolved

    @property
    def has_classifier(self) -> bool:
        return any(name.startswith("class.") for name in self.weights)

    @cached_property
    def log_energy_range(self) -> tuple[float, float]:
        """Returns the ln E of light that the training events' particles give.

        Light with an energy of its own has no sharp limits. Its range is that of the particles, or
        that of nearly all of its prior where this is wider.
        """
        metadata = self.metadata
        region = metadata.region
        if not (metadata.latent and "energy" in metadata.latent.kinds):
            return region.low[0], region.high[0]
        low, high = metadata.prior.log_energy_quantiles(
            [RARE[0], 1 - RARE[1]], region, metadata.hypothesis
        )
        least, most = metadata.latent.log_energy_range
        return min(low, least), max(high, most)

    def for_first_hits(self) -> Model:
        """Returns the same rates, for events that hold only each sensor's first time and total
        charge.
        """
        rates = self.metadata.rates
        if rates is None:
            raise InputError(
                "these events hold first hits, which need a model with `train.method: rates`."
            )
        if rates.first_hits:
            return self
        changes = {
            "rates": rates.model_copy(update={"first_hits": True}),
            "proposal": None,
            "misfits": None,
            "hit_sort": self.metadata.hit_sort.model_copy(update={"form": "", "name": ""}),
            "calibration": {
                estimator: table.model_copy(update={"is_borrowed": True})
                for estimator, table in self.metadata.calibration.items()
            },
        }
        return replace(self, metadata=self.metadata.model_copy(update=changes))

    def moved_to(self, detector: Detector) -> Model:
        """Returns the model with its line's sphere about other sensors, in their frame."""
        metadata = self.metadata
        crossing = metadata.hypothesis.light_source.crossing()
        if not crossing:
            return self
        ours, theirs = (
            np.linalg.norm(np.ptp(d.position, axis=0)) for d in (self.detector, detector)
        )
        centre = crossing.centre - self.detector.middle + detector.middle
        sphere = {"centre": centre.round(3).tolist(), "radius": crossing.radius * theirs / ours}
        hypothesis = metadata.hypothesis.with_line_at({}, sphere)
        features = metadata.features.model_copy(update={"hypothesis": hypothesis})
        moved = replace(self, metadata=metadata.model_copy(update={"features": features}))
        vars(moved)["fingerprint"] = self.fingerprint
        return moved

    @cached_property
    def fingerprint(self) -> str:
        """Returns the name by which results know this model. A saved model keeps the one that it
        got.
        """
        return digest(
            safetensors.numpy.save(self.weights) + self.metadata.model_dump_json().encode()
        )

    def save(self, folder: UPath) -> None:
        weights = safetensors.numpy.save(self.weights)
        write_whole(folder / "weights.safetensors", weights)
        write_json(folder / "detector.json", self.detector.to_json())
        metadata = self.metadata.model_dump(mode="json")
        hashes = {"weights_checksum": digest(weights), "fingerprint": self.fingerprint}
        write_json(folder / "model.json", {**metadata, **hashes, "history": self.history})

    @staticmethod
    def is_in(folder: UPath) -> bool:
        """Says whether `save` got to its end there."""
        files = ("model.json", "weights.safetensors", "detector.json")
        return all((folder / name).exists() for name in files)

    @classmethod
    def load(cls, path: PathLike) -> Model:
        read_label(path, "model")
        return cls.read(locate(path))

    @classmethod
    def read(cls, folder: UPath) -> Model:
        content: dict[str, Any] = read_json(folder / "model.json")
        file = folder / "weights.safetensors"
        weights = file.read_bytes() if file.exists() else b""
        try:
            if digest(weights) != content.pop("weights_checksum"):
                raise InputError(f"{file} is missing or damaged: its checksum is wrong.")
            history = content.pop("history")
            content.pop("fingerprint", None)
            fingerprint = digest(weights + to_json(content))
            source = content["features"]["hypothesis"].get("source", [])
            for name in {*([source] if isinstance(source, str) else source)} - {AUTO}:
                SOURCES.check_saved(name, str(folder))
                SOURCES.load(name)
            detector = Detector.of(**read_json(folder / "detector.json"))
            arrays = upgraded_weights(safetensors.numpy.load(weights))
            model = cls(Metadata(**upgraded(content, arrays)), detector, arrays, history)
            vars(model)["fingerprint"] = fingerprint
            return model
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder} is damaged: {str(error).splitlines()[0]}") from None
