"""A trained proposal net, in numpy."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from rayfree.backends.interface import swish
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.likelihood.interface import Modes
from rayfree.methods.proposal.network import encode, head_of
from rayfree.methods.proposal.tokens import tokens_of
from rayfree.model.encoding import Encoding
from rayfree.parameters.state import State

PREFIX = "proposal."  # of its weights' names
EVENTS_AT_ONCE = 32  # so that the layers stay in the cache


@dataclass(frozen=True, eq=False)
class NeuralProposal:
    """Every product is taken event by event, so that no result depends on the batch."""

    encoding: Encoding
    weights: Mapping[str, np.ndarray]  # each (inputs, outputs)
    detector: Detector

    @classmethod
    def of(
        cls, encoding: Encoding, weights: Mapping[str, np.ndarray], detector: Detector
    ) -> NeuralProposal:
        """Makes the proposal from all of a model's weights."""
        own = {
            name.removeprefix(PREFIX): values.T.copy()
            for name, values in weights.items()
            if name.startswith(PREFIX)
        }
        return cls(encoding, own, detector)

    def on(self, detector: Detector) -> NeuralProposal:
        return replace(self, detector=detector)

    def _dense(self, name: str, inputs: np.ndarray, _: int) -> np.ndarray:
        outputs = inputs @ self.weights[f"{name}.weight"]
        outputs += self.weights[f"{name}.bias"]
        return outputs

    def modes(self, events: Events) -> list[Modes]:
        """Returns the modes for each class. `events` are prepared."""
        encoding = self.encoding
        slots = list(self.encoding.slots)
        unit = np.array(self.encoding.unit)
        tokens, event, origin = tokens_of(encoding, self.detector, events)
        pieces = (
            slice(start, start + EVENTS_AT_ONCE) for start in range(0, len(events), EVENTS_AT_ONCE)
        )
        outputs = [
            encode(np, self._dense, swish, encoding, tokens[some], event[some]) for some in pieces
        ]
        numbers = np.concatenate([of_piece for of_piece, _ in outputs]).reshape(
            len(events), encoding.classes, -1
        )
        guess = np.concatenate([guesses[-1] for _, guesses in outputs]).astype(float)
        head = head_of(np, numbers.astype(float), guess, len(slots))
        centre = np.tile(encoding.middle, (*head.logit.shape, 1))
        State(centre).vertex = (origin[:, None, :3] + guess[..., :3] * encoding.length)[:, None]
        State(centre).time = (
            origin[:, None, 3] + guess[..., 3] * encoding.length / encoding.light_speed
        )[:, None]
        centre[..., slots] += head.mean * unit[slots]
        State(centre).direction = head.direction
        root = np.zeros((*head.logit.shape, len(slots) + 4, len(unit)))
        lower = head.shear + np.exp(head.sharpness)[..., None] * np.eye(len(slots))
        root[..., : len(slots), slots] = lower / unit[slots]
        turns = np.concatenate(
            [np.broadcast_to(np.eye(3), (*head.logit.shape, 3, 3)), head.stretch[..., None, :]], -2
        )
        turns *= np.exp(head.turning)[..., None, None]
        State(root).direction = np.concatenate([-lower @ head.coupling, turns], -2) * encoding.turns
        share = softmax(head.logit, axis=(1, 2)) + 1e-30
        total = share.sum(axis=2)
        parts = total, share / total[..., None], centre, root
        return [Modes(*(part[:, number] for part in parts)) for number in range(encoding.classes)]
