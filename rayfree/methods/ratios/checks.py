"""Checks of the nets themselves: their reliability on stored events, and reweighting against a
simulator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from rayfree.backends.interface import Layers, Row, apply_layers
from rayfree.data.detector import Detector
from rayfree.data.events import Events
from rayfree.likelihood.rows import sensor_rows
from rayfree.methods.ratios.inputs import INPUTS, MARGINAL_INPUTS, has_offset
from rayfree.methods.ratios.nearness import Nearness
from rayfree.methods.ratios.pairs import SHIFT_IN_TIME_SCALES, PairMaker
from rayfree.model.folder import Model
from rayfree.parameters.state import State


@dataclass(frozen=True)
class Reliability:
    """What a net predicts against what is seen, in bins of the prediction."""

    what: str
    predicted: np.ndarray  # the mean in each bin
    observed: np.ndarray


@dataclass(frozen=True)
class Reweighting:
    """A marginal distribution, weighted by a net's likelihood ratio, beside a simulation at that
    hypothesis."""

    what: str
    edges: np.ndarray
    marginal: np.ndarray  # shares in each bin
    learned: np.ndarray
    simulated: np.ndarray

    @property
    def distance(self) -> float:
        """Returns the largest gap between the two cumulative distributions."""
        return float(abs(np.cumsum(self.learned - self.simulated)).max())


def _output(layers: Layers, x: np.ndarray) -> np.ndarray:
    return apply_layers(layers, x)[..., 0]


def reliabilities(model: Model, maker: PairMaker, events: Events) -> dict[str, Reliability]:
    """Returns a classifier's probability against the share of true pairs; a Poisson net's Λ against
    the mean charge.
    """
    by_net = {}
    for net, rows in maker.draw(
        events, np.ones(len(events), bool), 100_000, np.random.default_rng(0)
    ).items():
        features, alone, weight = maker.layouts[net].split(rows)
        output = features[..., -1] * float(maker.layouts[net].offset)
        for kind in range(len(model.metadata.kinds_of(net))):
            ours = rows[:, -1] == kind
            output[ours] += _output(model.layers(net, kind), features[ours])
            if maker.layouts[net].stand_ins:
                output[ours] += alone[ours]
            elif maker.layouts[net].marginal:
                output[ours] += _output(model.layers(net, kind, "marginal"), alone[ours])[:, None]
        if maker.layouts[net].marginal:
            what = "probability of a true pair"
            predicted = special.expit(output)
            observed = np.array([[1.0, 0.0]])
            edges = np.linspace(0, 1, 16)
        else:
            what = "charge [p.e.]"
            predicted = np.exp(output.clip(max=25))
            observed = alone
            edges = np.quantile(predicted, np.linspace(0, 1, 16))
        index = np.digitize(predicted, edges[1:-1]).ravel()
        weights = np.broadcast_to(weight[:, None], output.shape)
        total = np.bincount(index, weights.ravel())
        means = (
            np.bincount(index, (weights * v).ravel())[total > 50] / total[total > 50]
            for v in (predicted, observed)
        )
        by_net[net] = Reliability(what, *means)
    return by_net


def reweightings(
    model: Model, detector: Detector, stored: Events, state: np.ndarray, simulated: Events
) -> dict[str, Reweighting]:
    """Weight the stored events' hit times and charges by the learned ratio at `state`, where
    `simulated` were made.

    Per-sensor nets are checked on the sensor that sees the most light.
    """
    features = model.metadata.features
    rng = np.random.default_rng(0)
    sensor = int(np.bincount(simulated.sensor, simulated.charge, len(detector)).argmax())
    if features.all_sensor:
        inputs = Nearness(features, detector).extend(state[None])[0]
    else:
        inputs = state.copy()
    if not features.all_sensor:
        stored, simulated = (
            events.keep_hits(events.sensor == sensor) for events in (stored, simulated)
        )
    where = "all sensors" if features.all_sensor else f"sensor {detector.ids[sensor]}"

    def logit(net: str, sensors: np.ndarray, datum: np.ndarray) -> np.ndarray:
        output = np.zeros(len(datum))
        kinds = np.searchsorted(detector.kinds, detector.kind[sensors])
        row = Row(*sensor_rows(detector, sensors, datum, 1).T)
        relative = INPUTS[net](features, np, list(inputs), row)
        alone = MARGINAL_INPUTS[net](features, np, row)
        for kind in range(len(model.metadata.kinds_of(net))):
            ours = (kinds == kind) | (len(model.metadata.kinds_of(net)) == 1)
            for part, columns in (("relative", relative), ("marginal", alone)):
                if model.layers(net, kind, part):
                    table = np.column_stack(np.broadcast_arrays(*columns, datum)[:-1])
                    output[ours] += _output(model.layers(net, kind, part), table[ours])
                    output[ours] += table[ours, -1] * (
                        part == "relative" and has_offset(features, net)
                    )
        return output

    time = stored.time
    if "t" in features.hypothesis.parameters:  # on the clock that training used
        time = (
            time
            - stored.truth["t"][stored.owner]
            + rng.normal(0, SHIFT_IN_TIME_SCALES * features.time_scale, len(time))
        )
    State(inputs).time = State(state).time
    if model.metadata.shuffle == "delays":  # e^f is the density itself
        arrival = (
            State(state).time
            + np.linalg.norm(detector.position[sensor] - State(state).vertex) / features.light_speed
        )
        least, most = np.arcsinh(np.array(features.delay_range) / features.time_scale)
        steps = np.linspace(least, most, 20_000)
        grid = arrival + features.time_scale * np.sinh(steps)
        weighted = (
            grid,
            np.cosh(steps) * np.exp(logit("hit", np.full(len(grid), sensor), grid).clip(max=30)),
        )
    else:
        weighted = time, stored.charge * np.exp(logit("hit", stored.sensor, time).clip(max=30))
    first, last = np.quantile(np.append(simulated.time, State(state).time), [0.001, 0.97])
    edges = np.linspace(first - 1, last + 1, 41)
    hit = _shares(edges, (time, stored.charge), weighted, (simulated.time, simulated.charge))

    seen = stored.total_charge
    wanted = simulated.total_charge
    step = np.ceil((np.ptp(wanted) + 1) / 40)
    charge_edges = np.arange(np.floor(wanted.min()) - 0.5, wanted.max() + step, step)
    output = logit("charge", np.full(len(seen), sensor), seen)
    counts = np.arange(np.ceil(charge_edges[-1]))
    if features.charge_is_input:
        learned = (seen, np.exp(output.clip(max=30)))
    else:
        learned = (counts, stats.poisson.pmf(counts, np.exp(output[0])))
    charge = _shares(charge_edges, (seen, None), learned, (wanted, None))
    return {
        "hit": Reweighting(f"hit time, {where} [ns]", edges, *hit),
        "charge": Reweighting(f"charge, {where} [p.e.]", charge_edges, *charge),
    }


def _shares(edges: np.ndarray, *samples: tuple[np.ndarray, np.ndarray | None]) -> list[np.ndarray]:
    totals = [len(values) if weights is None else weights.sum() for values, weights in samples]
    return [
        np.histogram(v, edges, weights=w)[0] / (total or 1)
        for (v, w), total in zip(samples, totals, strict=True)
    ]
