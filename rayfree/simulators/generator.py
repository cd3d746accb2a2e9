"""Makes events: draws their truth, has a simulator light the sensors, applies the cut, and reads
out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.compiled import jit
from rayfree.data.conditions import Conditions
from rayfree.data.detector import Detector
from rayfree.data.events import Events, offsets_of
from rayfree.errors import InputError
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.state import State
from rayfree.readers.conditions import read_conditions
from rayfree.simulators.interface import Hits, Request
from rayfree.simulators.reference import MAX_HITS_PER_EVENT
from rayfree.simulators.settings import GAMMA_COLUMN, SimulateSettings, SourceSettings
from rayfree.simulators.source import draw_states, with_companions

END_SHARE = 0.1  # of the events at either end of the energies, some of which must pass the cut
TRIED_AT_AN_END = 2000
HITS_PER_PART = 4_000_000
TRIAL_EVENTS = 32


class Generator:
    """Events from a job's source, simulator and readout."""

    def __init__(
        self, settings: SimulateSettings, detector: Detector, hypothesis: Hypothesis
    ) -> None:
        self.gammas = settings.tank.gammas if settings.tank else 0.0
        if self.gammas and hypothesis.classes and hypothesis.classes.column == GAMMA_COLUMN:
            hypothesis = hypothesis.model_copy(update={"classes": None})
        for name in set(hypothesis.truth_columns) - set(hypothesis.own):
            raise InputError(f'hypothesis.parameters: the simulators know no parameter "{name}".')
        self.simulator = settings.made_simulator()
        varied = getattr(self.simulator, "nuisances", ())
        for name in set(hypothesis.nuisances) - set(varied):
            raise InputError(
                f'hypothesis.nuisances: the simulator "{settings.simulator_name}" varies '
                f"{' and '.join(varied) or 'none'}. Import events that vary {name}."
            )
        self.settings = settings.model_copy(update={"source": settings.source.about(detector)})
        self.detector = detector
        self.hypothesis = hypothesis.with_line_at({"centre": detector.middle.round(3).tolist()})
        self.conditions: Conditions | None = None
        if settings.conditions:
            self.conditions = read_conditions(settings.conditions, detector)

    def check(self) -> None:
        """Refuses what cannot be simulated, and a cut that would leave out an end of the energies.

        A cut that the user chose may be meant to do that, except for lines.
        """
        rng = np.random.default_rng(0)
        self._drawn(1, 0, rng)
        source = self.settings.source
        is_chosen = source.hits != SourceSettings().hits
        if "energy" not in self.hypothesis.parameters:
            return
        if is_chosen and not self.hypothesis.light_source.crossing():
            return
        energies = np.exp(State(draw_states(source, self.hypothesis, 1000, rng)).log_energy)
        for levels in ((0, END_SHARE), (1 - END_SHARE, 1)):
            low, high = np.quantile(energies, levels)
            self._check_energies(low, high, rng)

    def _check_energies(self, low: float, high: float, rng: np.random.Generator) -> None:
        source = self.settings.source
        fewest, most = source.hits
        hits = np.zeros(0)
        while not ((hits >= fewest) & (hits <= most)).any():
            if len(hits) >= TRIED_AT_AN_END:
                raise InputError(
                    f"simulate.source asks for events of {low:.3g} to {high:.3g} GeV, but none of "
                    f"{len(hits):,} such has {fewest:g} to {most:g} hits; most have about "
                    f"{np.median(hits):g}. Change its `energy`, its volume or its `hits`."
                )
            at_end = source.model_copy(update={"energy": (low, high)})
            states = draw_states(at_end, self.hypothesis, len(hits) + 2, rng)
            hits = np.append(hits, self.light(states, most, rng).n_hits)

    def events_per_part(self) -> int:
        """Returns the job's number, or fewer where their hits would fill the memory."""
        most = min(self.settings.events_per_part, self.settings.events)
        if most * self.settings.source.hits[1] <= HITS_PER_PART:
            return self.settings.events_per_part
        trial = self.generate(min(most, TRIAL_EVENTS), np.random.default_rng(0))[0]
        affordable = HITS_PER_PART / max(trial.n_hits.mean(), 1)
        return max(int(min(self.settings.events_per_part, affordable)), 1)

    def _drawn(self, count: int, most: float, rng: np.random.Generator) -> Events:
        """Returns the light of events from the source.

        Each particle's truth is carried, if there are several.
        """
        source = self.settings.source
        states = with_companions(
            source, self.hypothesis, draw_states(source, self.hypothesis, count, rng), rng
        )
        parts = [self.light(one, most, rng) for one in states]
        if len(parts) == 1:
            return parts[0]
        columns = {"true_particles": np.full(count, len(parts))}
        for number, part in enumerate(parts, 1):
            columns |= {
                f"true_{name}_{number}of{len(parts)}": values for name, values in part.truth.items()
            }
        return replace(Events.overlaid(parts), columns=parts[0].columns | columns)

    def _in_runs(
        self, conditions: Conditions, count: int, rng: np.random.Generator
    ) -> tuple[Events, int]:
        steady = self.settings.model_copy(update={"conditions": None})
        batches = []
        tried = 0
        for run, size in zip(
            *np.unique(rng.integers(len(conditions.keys), size=count), return_counts=True),
            strict=True,
        ):
            there = Generator(steady, conditions.detector(run), self.hypothesis)
            events, tries = there.generate(size, rng)
            if conditions.column:
                key = {conditions.column: np.full(size, conditions.keys[run])}
            else:
                key = {}
            late = there.detector.time_offset[events.sensor]
            batches.append(replace(events, time=events.time + late, columns=events.columns | key))
            tried += tries
        return Events.join(batches), tried

    def generate(
        self, count: int, rng: np.random.Generator, first_id: int = 0
    ) -> tuple[Events, int]:
        """Returns events that pass the cut on hits, and how many were tried for them."""
        if self.conditions:
            events, tried = self._in_runs(self.conditions, count, rng)
            return replace(events, event_id=first_id + np.arange(count)), tried
        source = self.settings.source
        batches = []
        kept = 0
        tried = 0
        while kept < count:
            size = min(
                int((count - kept) * (tried + 1) / (kept + 1) * 1.02) + 1, 4096 if tried else 256
            )
            events = self._drawn(size, source.hits[1], rng)
            passed = np.flatnonzero(
                (events.n_hits >= source.hits[0]) & (events.n_hits <= source.hits[1])
            )
            passed = passed[: count - kept]
            kept += len(passed)
            tried += int(passed[-1]) + 1 if kept == count else size
            batches.append(events.take(passed))
            if tried > 20_000 and kept < tried / 2000:
                raise InputError(
                    f"simulate.source.hits: {kept} of {tried} events have {source.hits[0]:g} to "
                    f"{source.hits[1]:g} hits; most have about {np.median(events.n_hits):g}."
                )
        events = replace(Events.join(batches), event_id=first_id + np.arange(count))
        return self._read_out(events, rng), tried

    def at(self, states: np.ndarray, rng: np.random.Generator) -> Events:
        """Returns an event for each state, with no cut."""
        return self._read_out(
            self.light(states[:, : self.hypothesis.state_size], MAX_HITS_PER_EVENT, rng), rng
        )

    def light(self, states: np.ndarray, most: float, rng: np.random.Generator) -> Events:
        """Returns hits before the readout. An event may be cut short once it has over `most`."""
        truth = {n: values.copy() for n, values in self.hypothesis.values(states).items()}
        name = self.settings.simulator_name
        columns = {GAMMA_COLUMN: 1 * (rng.random(len(states)) < self.gammas)} if self.gammas else {}
        request = Request(
            truth | columns,
            self.detector,
            rng,
            float(min(most, MAX_HITS_PER_EVENT)),
            self.hypothesis,
            states,
        )
        try:
            made = Hits(*self.simulator.hits(request))
            counts, sensor, time = map(np.asarray, made[:3])
        except InputError:
            raise
        except Exception as error:  # a third party's code may raise anything
            raise InputError(
                f'the simulator "{name}" failed: {type(error).__name__}: {error}'
            ) from error
        fits = len(counts) == len(states) and counts.sum() == len(sensor) == len(time)
        if not fits or (len(sensor) and not 0 <= sensor.min() <= sensor.max() < len(self.detector)):
            raise InputError(
                f'the simulator "{name}" should give a count for each event, and a sensor\'s row '
                f"for each hit."
            )
        hits = (
            sensor.astype(np.int32, copy=False),
            time.astype(float, copy=False),
            np.ones(len(time), np.float32)
            if made.charge is None
            else made.charge.astype(np.float32),
        )
        truth |= made.truth
        columns |= made.columns
        events = Events(np.arange(len(states)), offsets_of(counts), *hits, truth, columns)
        efficiency = self.detector.each(self.detector.efficiency) * self.detector.on
        if getattr(self.simulator, "follows_conditions", False) or (efficiency == 1).all():
            return events
        if efficiency.max() > 1:
            raise InputError(
                f'the photons of the simulator "{name}" can only be thinned: no efficiency may be '
                f"over 1."
            )
        return events.keep_hits(rng.random(len(events.time)) < efficiency[events.sensor])

    def _read_out(self, events: Events, rng: np.random.Generator) -> Events:
        vertex_time = State(self.hypothesis.states(events.truth)).time
        if hasattr(self.simulator, "read_out"):
            return self.simulator.read_out(events, vertex_time, self.detector, rng)
        readout = self.settings.readout
        on = np.flatnonzero(self.detector.on)
        merge = np.inf if readout.first_hits else readout.merge
        rates = np.nan_to_num(
            self.detector.each(self.detector.noise_rate)[on], nan=readout.noise_rate
        )
        if not (rates.any() or merge):
            return events
        counts = rng.poisson(rates.mean() * 1e-9 * readout.window * len(on), len(events))
        opens = vertex_time - rng.uniform(0.2, 0.4, len(events)) * readout.window
        noisy = np.repeat(np.arange(len(events)), counts)
        owner = np.concatenate([events.owner, noisy])
        sensor = np.concatenate(
            [
                events.sensor,
                rng.choice(on, len(noisy), p=rates / rates.sum() if np.ptp(rates) else None).astype(
                    np.int32
                ),
            ]
        )
        time = np.concatenate([events.time, opens[noisy] + rng.random(len(noisy)) * readout.window])
        order = np.lexsort((time, sensor, owner)) if merge else np.argsort(owner, kind="stable")
        owner = owner[order]
        sensor = sensor[order]
        time = time[order]
        charge = _pulse_charges(owner, sensor, time, merge)
        offsets = offsets_of(events.n_hits + counts)
        return replace(events, offsets=offsets, sensor=sensor, time=time, charge=charge).keep_hits(
            charge > 0
        )


@jit
def _pulse_charges(
    owner: np.ndarray, sensor: np.ndarray, time: np.ndarray, merge: float
) -> np.ndarray:
    """Returns each pulse's charge at its first hit, and zero at its other hits."""
    charge = np.zeros(len(time), np.float32)
    first = 0
    for hit in range(len(time)):
        if (
            owner[hit] != owner[first]
            or sensor[hit] != sensor[first]
            or abs(time[hit] - time[first]) >= merge
        ):
            first = hit
        charge[first] += 1
    return charge
