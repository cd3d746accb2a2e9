"""The model folder: weights in safetensors, and all else in JSON."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import safetensors.numpy
from upath import UPath

from rayfree.amortised.tokens import Encoding
from rayfree.backends.interface import Layers
from rayfree.data.detector import Detector
from rayfree.data.events import held_out
from rayfree.errors import InputError
from rayfree.io.outputs import read_label
from rayfree.io.storage import PathLike, digest, locate, read_json, write_json, write_whole
from rayfree.likelihood.features import Features
from rayfree.likelihood.p_values import Misfits
from rayfree.likelihood.sources import Rates
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.prior import ClassPrior, Prior
from rayfree.parameters.region import Region
from rayfree.settings import Settings, added

ALL_KINDS = "all"

Shuffle = Literal["hypotheses", "delays"]


class Metadata(Settings):
    """What the training events say before any net is trained."""

    features: Features
    region: Region
    prior: Prior
    reach: float  # the largest distance from a vertex to a sensor, m
    kinds: tuple[str, ...]
    validation_share: float
    store_fingerprint: str
    shuffle: Shuffle = added("hypotheses")
    widening: dict[str, float] = added({})  # of each parameter's intervals; empty unless the model is calibrated
    widening_hits: tuple[float, ...] = added(())  # where it depends on the event: numbers of hits,
    widening_by_hits: dict[str, tuple[float, ...]] = added({})  # and each parameter's factor at those
    widening_tails: dict[str, float] = added({})  # how each factor grows with the interval's level
    widening_tail: float = added(1.0)  # for parameters without their own
    rates: Rates | None = added(None)  # if it learned rates, and not likelihood ratios
    slim: bool = added(False)  # if its features are so few that a small ChargeNet was chosen
    classes: tuple[ClassPrior, ...] = added(())
    proposal: Encoding | None = added(None)  # if it has an amortised posterior
    fast_widening: dict[str, float] = added({})  # of its intervals
    misfits: Misfits | None = added(None)  # measured with the widening
    first_events: tuple[str, ...] = added(())  # of the training store, by which another store shows that it shares them
    choices: tuple[str, ...] = added(())  # what the data decided, in words

    @property
    def hypothesis(self) -> Hypothesis:
        return self.features.hypothesis

    @property
    def portable(self) -> bool:
        return not (self.features.all_sensor or self.features.absolute)

    def noting(self, choice: str) -> Metadata:
        return self.model_copy(update={"choices": (*self.choices, choice)})

    def for_calibration(self, event_id: np.ndarray) -> np.ndarray:
        """Half of the training store's held-out events."""
        return held_out(event_id, self.validation_share) & ~held_out(event_id, self.validation_share / 2)

    def for_tests(self, event_id: np.ndarray) -> np.ndarray:
        """The training store's events that were neither trained nor calibrated on."""
        return held_out(event_id, self.validation_share / (2 if self.widening or self.rates else 1))

    def kinds_of(self, net: str) -> tuple[str, ...]:
        return (ALL_KINDS,) if net == "charge" and self.features.all_sensor else self.kinds


@dataclass(frozen=True, eq=False)
class Model:
    """A model folder's content."""

    metadata: Metadata
    detector: Detector
    weights: dict[str, np.ndarray]  # "<hit|charge>.<kind or source>.<relative|marginal>.<layer>.<weight|bias>"
    history: list[dict[str, float]]  # a row for each epoch

    def layers(self, net: str, kind: int | str, part: str = "relative") -> Layers:
        prefix = f"{net}.{kind}.{part}"
        depth = sum(name.startswith(prefix + ".") for name in self.weights) // 2
        return [(self.weights[f"{prefix}.{n}.weight"], self.weights[f"{prefix}.{n}.bias"]) for n in range(depth)]

    def for_first_hits(self) -> Model:
        """The same rates, for events that hold only each sensor's first time and total charge."""
        rates = self.metadata.rates
        if rates is None:
            raise InputError("these events hold first hits, which need a model with `train.method: rates`.")
        if rates.first_hits:
            return self
        changes = {"rates": rates.model_copy(update={"first_hits": True}), "proposal": None, "misfits": None}
        return replace(self, metadata=self.metadata.model_copy(update=changes))

    @property
    def fingerprint(self) -> str:
        return digest(safetensors.numpy.save(self.weights) + self.metadata.model_dump_json().encode())

    def save(self, folder: UPath) -> None:
        weights = safetensors.numpy.save(self.weights)
        write_whole(folder / "weights.safetensors", weights)
        write_json(folder / "detector.json", self.detector.to_json())
        metadata = self.metadata.model_dump(mode="json")
        write_json(folder / "model.json", {**metadata, "weights_checksum": digest(weights), "history": self.history})

    @staticmethod
    def is_in(folder: UPath) -> bool:
        """Whether `save` got to its end there."""
        return (folder / "model.json").exists()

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
            detector = Detector.of(**read_json(folder / "detector.json"))
            return cls(Metadata(**content), detector, safetensors.numpy.load(weights), history)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{folder} is damaged: {str(error).splitlines()[0]}") from None
