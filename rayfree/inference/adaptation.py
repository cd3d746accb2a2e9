"""How a sample was recorded, where that is not as in training: dead sensors, noise and window."""

from __future__ import annotations

from dataclasses import dataclass, replace

from rayfree.choices import Choice
from rayfree.data.detector import Detector
from rayfree.data.exclusions import Exclusions
from rayfree.inference.fitter import Fitter
from rayfree.likelihood.trained import TrainedLikelihood
from rayfree.parameters.hypothesis import OVERALL_NOISE

NAMED = 8  # of the dead sensors, in a note


@dataclass(frozen=True)
class Adaptation:
    """It is measured once for a sample, and travels to the workers. The default changes nothing."""

    dead: tuple[int | str, ...] = ()  # ids
    dead_strings: int = 0  # that are among those whole
    noise: float = 1.0  # a factor on the noise hits of an event
    noise_window: float | None = None  # ns over which those are spread
    window: tuple[float, float] | None = None  # ns, on the hits' clock, beyond which light is cut
    has_own_windows: bool = False  # whether it is cut at each event's own first and last hit

    def applied_to(self, fitter: Fitter) -> Fitter:
        if self == Adaptation():
            return fitter
        likelihood = fitter.likelihood
        assert isinstance(likelihood, TrainedLikelihood)
        if self.noise_window:
            likelihood = likelihood.with_noise_window(self.noise_window)
        conditions = fitter.conditions
        if conditions:
            conditions = replace(conditions, nominal=self._changed(conditions.nominal))
        exclusions = fitter.exclusions
        if self.window or self.has_own_windows:
            windows = {"window": self.window, "has_own_windows": self.has_own_windows}
            exclusions = replace(exclusions or Exclusions(), **windows)  # type: ignore[arg-type]
        likelihood = likelihood.on(self._changed(likelihood.detector))
        likelihood = likelihood.noting(self.record)
        return Fitter(likelihood, fitter.settings, fitter.batch_factor, conditions, exclusions)

    def _changed(self, detector: Detector) -> Detector:
        noise = {OVERALL_NOISE: self.noise} if self.noise != 1 else {}
        return detector.without(self.dead).with_nuisances(noise)

    @property
    def record(self) -> tuple[Choice, ...]:
        """Returns each change, under the name of the setting that would make it."""
        choices = []
        if self.dead:
            choices.append(
                Choice(name="reconstruct.sensors_off", value=self.dead, why=self.why_dead)
            )
        if self.noise != 1 or self.noise_window:
            within = f", within {self.noise_window:,.0f} ns" if self.noise_window else ""
            why = f"the events have {self.noise:.2g} times the training's noise hits{within}"
            name = f"reconstruct.nuisances.{OVERALL_NOISE}"
            choices.append(Choice(name=name, value=self.noise, why=why))
        if self.window or self.has_own_windows:
            value = self.window or "each event's first to its last hit"
            why = "the readout is shorter than in training, and cuts off light"
            choices.append(Choice(name="reconstruct.window", value=value, why=why))
        return tuple(choices)

    @property
    def why_dead(self) -> str:
        named = ", ".join(map(str, self.dead[:NAMED])) + ", …" * (len(self.dead) > NAMED)
        count = f" ({len(self.dead):,} in all)" * (len(self.dead) > NAMED)
        strings = f", with {self.dead_strings} whole string(s) among them" * bool(self.dead_strings)
        return f"a dead sensor: {named}{count} had no hit where many are expected{strings}"

    @property
    def notes(self) -> list[str]:
        """Returns a sentence for the user about each change."""
        return [f"{one.why}. The fits allow for that, as {one.name} would." for one in self.record]
