"""The objective as a smooth function of the sensors' positions, in torch.

It takes the mean of each event's log error where the forecast takes a median, and caps what one
sensor can say. So no event that happens to graze a sensor can carry it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rayfree.backends import torch_maths
from rayfree.backends.interface import DATUM, MAX_LOG_CHARGE, Row
from rayfree.backends.torch_backend import TorchBackend
from rayfree.data.detector import Detector
from rayfree.layouts.forecast import objective, passing, timed_sensors, widening
from rayfree.layouts.population import Population
from rayfree.layouts.settings import Weights
from rayfree.likelihood.arrivals import delay_nodes, first_light
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model

BRIGHTEST = 100.0  # photons; a sensor with more says little more


def _gamma(shape: Tensor, x: Tensor) -> Tensor:
    return torch.special.gammainc(shape.detach(), x)


class Objective:
    """It is the objective for the sensors of `detector`, wherever they stand."""

    def __init__(
        self, model: Model, detector: Detector, population: Population, weights: Weights
    ) -> None:
        self.likelihood = learned_likelihood(model, detector, TorchBackend)
        self.population = population
        self.weights = weights
        self.rows = torch.tensor(self.likelihood.sensors.rows)
        self.on = torch.tensor(detector.on)
        self.timed: tuple[np.ndarray, np.ndarray] | None = (
            None  # set it, to hold the sample of sensors
        )

    def _with_score(
        self, term: str, states: Tensor, sensor: Tensor, position: Tensor, datum: Tensor
    ) -> tuple[Tensor, ...]:
        """Returns f (events, …), and its derivatives by the state (state_size, events, …)."""
        state = (
            states.T.reshape(*states.T.shape, *[1] * (datum.dim() - 1))
            .expand(-1, *datum.shape)
            .clone()
        )
        fields = [*position[sensor].unbind(-1), *self.rows[sensor].unbind(-1)[3:]]
        fields[DATUM] = datum
        row = Row.of([field.expand(datum.shape) for field in fields])
        f = torch.zeros(datum.shape)
        entries = state.requires_grad_().unbind(0)
        for ours, backend, _ in self.likelihood.parts[term]:
            assert isinstance(backend, TorchBackend)
            f = (
                f
                + backend.term.function(torch_maths, backend.net, entries, row)
                * torch.tensor(ours)[sensor]
            )
        return f, torch.autograd.grad(f.sum(), state, create_graph=True)[0]

    def information(self, position: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Acts as `forecast.information`, from positions (sensors, 3)."""
        metadata = self.likelihood.model.metadata
        every = torch.arange(len(position))[None]
        f, score = self._with_score(
            "charge", states, every, position, torch.zeros(len(states), len(position))
        )
        expected = f.clamp(max=MAX_LOG_CHARGE).exp() * self.on
        capped = expected / (1 + expected / min(self.likelihood.dispersion, BRIGHTEST))
        picked, stands_for = map(
            torch.tensor, self.timed or timed_sensors(expected.detach().double().numpy() + 1e-20)
        )
        delays, widths = (
            torch.tensor(values, dtype=torch.float32) for values in delay_nodes(metadata)
        )
        nodes = (
            first_light(torch_maths, metadata, states[:, None], position[picked])[..., None]
            + delays
        )
        f, timing = self._with_score("hit", states, picked[..., None], position, nodes)
        mass = (f + widths.log()).softmax(-1) * (capped.gather(1, picked) * stands_for.float())[
            ..., None
        ]
        scores = torch.cat([score, timing.flatten(2)], 2).transpose(0, 1).double()
        weights = torch.cat([capped, mass.flatten(1)], 1)
        photons = expected.sum(1) - float(self.likelihood.sensors.noise[self.on.numpy()].sum())
        return (scores * weights[:, None]) @ scores.mT, photons.double().clamp(min=1e-6)

    def __call__(self, position: Tensor, states: np.ndarray) -> Any:
        population = self.population
        wider = widening(self.population)
        fisher, photons = self.information(position, torch.tensor(states, dtype=torch.float32))
        bases = torch.tensor(population.bases(states) / wider)
        variance = (
            (bases.mT @ fisher @ bases + torch.tensor(population.prior_precision))
            .inverse()
            .diagonal(0, 1, 2)
        )
        passes = passing(_gamma, photons, population.hits) + 1e-9
        errors = {}
        for kind, rows in population.groups.items():
            # About its median.
            miss = variance[:, rows].sum(1).sqrt() * (0.67 if len(rows) == 1 else 0.8)
            errors[kind] = (
                passes
                @ (2 * (miss / 2).atan() if kind == "direction" else miss).log()
                / passes.sum()
            )
        return objective(torch, self.weights, errors, passes.mean() * population.shape.volume)
