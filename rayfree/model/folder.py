"""The model folder: weights in safetensors, and all else in JSON."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import safetensors.numpy
from upath import UPath

from rayfree.backends.interface import Layers
from rayfree.choices import Choice
from rayfree.data.detector import Detector
from rayfree.errors import InputError
from rayfree.io.outputs import read_label
from rayfree.io.storage import PathLike, digest, locate, read_json, write_json, write_whole
from rayfree.model.hit_sort import HitSort
from rayfree.model.metadata import Metadata
from rayfree.plugins import SOURCES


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
        """The record of its training. A model of format 3 or older has what its content shows."""
        metadata = self.metadata
        if metadata.resolved:
            return metadata.resolved
        features = metadata.features
        values: dict[str, Any] = {"method": "rates" if metadata.rates else "ratios"}
        for name in ("absolute", "light_speed", "time_scale", "softening"):
            values[f"features.{name}"] = getattr(features, name)
        if not metadata.rates:
            values["formulation"] = "all_sensor" if features.all_sensor else "per_sensor"
            values["shuffle"] = metadata.shuffle
            values["chargenet.loss"] = "classifier" if features.charge_is_input else "poisson"
        for net in ("hit", "charge"):
            layers = self.layers(
                net, metadata.hypothesis.light_source.emitters()[0] if metadata.rates else 0
            )
            values[f"{net}net.depth"] = len(layers) - 1
            values[f"{net}net.width"] = len(layers[0][1])
        why = "as the model has it"
        return tuple(Choice(name=f"train.{key}", value=values[key], why=why) for key in values)

    def for_first_hits(self) -> Model:
        """The same rates, for events that hold only each sensor's first time and total charge."""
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
            "hit_sort": HitSort(),
        }
        return replace(self, metadata=self.metadata.model_copy(update=changes))

    @property
    def fingerprint(self) -> str:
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
        """Whether `save` got to its end there."""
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
            content.pop("fingerprint", None)  # it is there for people, and follows from the rest
            source = content["features"]["hypothesis"].get("source", [])
            for name in [source] if isinstance(source, str) else source:
                SOURCES.check_saved(name, str(folder))
                SOURCES.load(name)
            detector = Detector.of(**read_json(folder / "detector.json"))
            return cls(Metadata(**content), detector, safetensors.numpy.load(weights), history)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder} is damaged: {str(error).splitlines()[0]}") from None
