"""The settings of the simulators."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from rayfree.data.detector import Detector
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.parameters.shape import Shape
from rayfree.plugins import SIMULATORS
from rayfree.settings import Range, Settings, TableOrPath

GAMMA_COLUMN = "is_gamma"


class LightSettings(Settings):
    """The reference model."""

    cascade_photons: float = Field(default=12819.0, ge=0)
    """Per GeV."""
    track_photons: float = Field(default=2451.0, ge=0)
    """Per m."""
    emitter_spacing: float = Field(default=1.0, gt=0)
    """Between the point emitters of a track, in m."""
    track_speed: float = Field(default=0.3, gt=0)
    """The speed of light in vacuum, and of a track, in m/ns."""
    refractive_index: float = Field(default=1.3, ge=1)
    """Photons are slower by this."""
    absorption_length: float = Field(default=100.0, gt=0)
    """In m."""
    scattering_length: float = Field(default=30.0, gt=0)
    """In m."""
    scattering_time: float = Field(default=500.0, gt=0)
    """τ of the Pandel density, in ns."""
    jitter: float = Field(default=10.0, gt=0)
    """σ of a sensor's timing, in ns."""
    sensor_radius: float = Field(default=0.1, gt=0)
    """In m."""
    efficiency: float = Field(default=0.3, gt=0)
    """Of a sensor."""
    kind_efficiency: dict[str, float] = Field(default_factory=dict)
    """A factor on `efficiency` for each kind of sensor that is named."""
    density_floor: float = Field(default=1e-10, gt=0)
    """Added to every density of hit times, per ns."""

    @property
    def photon_speed(self) -> float:
        return self.track_speed / self.refractive_index

    @property
    def pandel_rate(self) -> float:
        return self.photon_speed / self.absorption_length + 1 / self.scattering_time


class ReadoutSettings(Settings):
    """These settings lead from photons to recorded hits."""

    noise_rate: float = Field(default=0.0, ge=0)
    """Dark noise of each sensor, in Hz."""
    window: float = Field(default=4000.0, gt=0)
    """Length of the window in which there is noise, in ns. It opens a fifth to two fifths of that
    before the vertex."""
    merge: float = Field(default=0.0, ge=0)
    """Hits on a sensor within this many ns of a pulse's first hit join that pulse."""
    first_hits: bool = False
    """Keep only each sensor's first time, with its total charge."""


class ParticleSettings(Settings):
    """Several particles in each event.

    Each is drawn as one alone would be, and the first is the event's truth.
    """

    count: int = Field(default=2, ge=2, le=3)
    """In each event."""
    vertex: Literal["separate", "shared"] = "separate"
    """Whether they start from one place, at one time."""
    distance: Range = (0, 1e6)
    """Of a separate vertex from the first, in m."""
    delay: Range = (0, 0)
    """Of a separate vertex after the first, in ns; uniform."""
    energy_share: Range | None = None
    """If given, the particles share the first one's energy, and the others together get so much of
    it; uniform."""

    @model_validator(mode="after")
    def _shares(self) -> ParticleSettings:
        if self.energy_share and not 0 < self.energy_share[0] <= self.energy_share[1] < 1:
            raise ValueError("energy_share should lie between 0 and 1")
        return self


class SourceSettings(Settings):
    """The true parameters of simulated events."""

    shape: Literal["sphere", "cylinder", "box"] = "sphere"
    """Of the volume that vertices fill. A cylinder stands along z."""
    centre: tuple[float, float, float] = (0, 0, 0)
    """In m."""
    size: tuple[float, float, float] = (10, 10, 10)
    """Half the extent along x, y and z, in m; zeros give a plane or a point."""
    margin: float | None = Field(default=None, ge=0)
    """If given, the volume is that of the sensors and so many m more, in place of `centre` and
    `size`."""
    core: float | None = Field(default=None, gt=0)
    """If given, vertices thin out from the centre or axis as (1 + r / core)⁻³, in m. A single
    sensor needs that."""
    contained: bool = True
    """Redraw an event whose track leaves the volume."""
    energy: Range = (1, 12)
    """In GeV. A muon has it at its vertex."""
    spectrum: Literal["uniform", "log_uniform", "y90"] = "uniform"
    """Within `energy`. `y90` is the beta spectrum of yttrium-90."""
    inelasticity: Range = (0, 1)
    """Uniform."""
    ranges: dict[str, Range] = Field(default_factory=dict)
    """For each of a plugin source's own parameters, the range that it is drawn from uniformly."""
    hits: Range = (3, 1000)
    """Redraw an event whose number of hits, noise aside, is not within these."""

    particles: ParticleSettings | None = None

    def about(self, detector: Detector) -> SourceSettings:
        """Returns the source with the centre and the size that its `margin` gives."""
        if self.margin is None:
            return self
        offset = detector.position - detector.middle
        half = abs(offset).max(axis=0)
        is_round = list(self.volume.round)
        half[is_round] = np.linalg.norm(offset[:, is_round], axis=1).max()
        volume = {"centre": tuple(detector.middle), "size": tuple(half + self.margin)}
        return self.model_copy(update=volume | {"margin": None})

    @property
    def volume(self) -> Shape:
        round_axes = {"sphere": 3, "cylinder": 2, "box": 0}[self.shape]
        return Shape(
            centre=self.centre, half=self.size, round=tuple(axis < round_axes for axis in range(3))
        )

    @model_validator(mode="after")
    def _is_physical(self) -> SourceSettings:
        if (
            self.energy[0] <= 0
            or self.inelasticity[0] < 0
            or self.inelasticity[1] > 1
            or min(self.size) < 0
        ):
            raise ValueError(
                "energy should be positive, inelasticity within 0 to 1, and size not negative"
            )
        if self.spectrum == "y90" and self.energy[0] >= 2.28e-3:
            raise ValueError("the Y-90 spectrum ends at 0.00228 GeV, below `energy`")
        return self


class TankSettings(Settings):
    """Water-based liquid scintillator. What is left empty is interpolated in `concentration`."""

    concentration: float = Field(default=5.0, ge=0, le=20)
    """Scintillator by mass, in percent."""
    gammas: float = Field(default=0.0, ge=0, le=1)
    """The share of the particles that are gammas, and not electrons. Events carry `is_gamma`."""
    light_yield: float | None = Field(default=None, ge=0)
    """Scintillation photons per MeV."""
    rise_time: float | None = Field(default=None, ge=0)
    """In ns."""
    decay_times: tuple[float, float, float] | None = None
    """In ns."""
    decay_weights: tuple[float, float, float] = (0.987, 0.012, 0.001)
    """The share of each decay time."""
    phase_index: float | None = Field(default=None, gt=1)
    """At 400 nm; sets the Cherenkov angle and yield."""
    group_index: float | None = Field(default=None, gt=1)
    """Sets the speed of photons."""
    absorption_lengths: tuple[float, float, float, float] | None = None
    """At 330, 350, 360 and 400 nm, in m."""
    rayleigh_length: float | None = Field(default=None, gt=0)
    """At 400 nm, in m."""
    reemission: float = Field(default=0.8, ge=0, le=1)
    """Chance that scintillator re-emits a photon absorbed below 345 nm; it falls to 0 at 370 nm."""
    electron_scattering: float = Field(default=1.0, ge=0)
    """A factor on the electron's multiple scattering; 0 gives a straight track."""
    pmt_radius: float = Field(default=0.101, gt=0)
    """In m."""
    quantum_efficiency: tuple[float, ...] = Field(
        default=(0.15, 0.29, 0.34, 0.35, 0.34, 0.27, 0.19, 0.08, 0.03), min_length=9, max_length=9
    )
    """At 300, 320, 350, 380, 400, 450, 500, 550 and 600 nm."""
    collection_efficiency: float = Field(default=0.9, gt=0, le=1)
    """Of a PMT."""
    transit_time_spread: float = Field(default=0.458, ge=0)
    """σ of prompt pulses, in ns."""
    late_pulses: float = Field(default=0.12, ge=0, le=1)
    """Their share; half come 2 to 15 ns late, and half 15 to 41 ns."""


class TelescopeSettings(Settings):
    """Muons and showers with Cherenkov light, in open water or ice."""

    medium: Literal["arca", "orca", "ice"] = "arca"
    """Sea water at either of KM3NeT's sites, or deep ice with IceCube's mean optics."""
    sensor: Literal["km3net", "icecube"] = "km3net"
    """The PMT and its electronics. One that the geometry gives no direction faces down."""
    absorption: float = Field(default=1.0, ge=0.5, le=3)
    """A factor on the medium's absorption coefficient."""
    scattering: float = Field(default=1.0, ge=0, le=3)
    """A factor on its scattering coefficient."""
    spread: float = Field(default=1.25, gt=1, le=1.4)
    """Where `hypothesis.nuisances` names `absorption` or `scattering`, each event has its own, up
    to this factor either way."""
    starting: float = Field(default=0.0, ge=0, le=1)
    """The share of the lines that start abreast of the sensors, with a neutrino's shower."""
    noise_rate: float | None = Field(default=None, ge=0, le=1e6)
    """Of each PMT, in Hz; by default the sensor's own. Coincidences follow in proportion."""
    window: float | None = Field(default=None, gt=0, le=1e5)
    """The length of the readout, in ns. By default light can cross the detector three times."""
    dead_pmts: float = Field(default=0.0, ge=0, lt=1)
    """The share of the PMTs that record nothing. Each event has others."""
    dead_modules: float = Field(default=0.0, ge=0, lt=1)
    """The same, of whole modules."""
    clock_error: float = Field(default=0.0, ge=0)
    """σ of each module's clock in ns, which is drawn anew for each event."""


class SimulateSettings(Settings):
    """Events from a simulator."""

    events: int = Field(default=100_000, ge=1, le=10**10)
    """How many to keep."""
    source: SourceSettings = SourceSettings()
    light: LightSettings = LightSettings()
    tank: TankSettings | None = None
    """If given, photons are tracked through a scintillator tank, and `light` is not used."""
    telescope: TelescopeSettings | None = None
    """If given, light comes from photons that were tracked through water or ice. It has its own
    noise and pulses, so `light` and `readout` are not used."""
    simulator: Annotated[str, AfterValidator(SIMULATORS.plain)] | None = None
    """A plugin that makes the hits, in place of those above. `learned` draws them from a
    model's rates."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Its own settings."""
    readout: ReadoutSettings = ReadoutSettings()
    conditions: TableOrPath = None
    """A table of runs, as for `reconstruct.conditions`. Each event is made in one of them, and
    carries it."""
    events_per_part: int = Field(default=8192, ge=1, le=1_000_000)
    """A part is what one task writes, and what training reads at once. It has fewer events where
    so many would have over 4 million hits."""

    @model_validator(mode="after")
    def _has_one_medium(self) -> SimulateSettings:
        if self.telescope and self.tank:
            raise ValueError("give either `tank` or `telescope`")
        if self.telescope and (self.light, self.readout) != (LightSettings(), ReadoutSettings()):
            raise ValueError(
                "`telescope` has its own light and noise: leave out `light` and `readout`"
            )
        return self

    @property
    def simulator_name(self) -> str:
        if self.simulator:
            return self.simulator
        return "tank" if self.tank else "telescope" if self.telescope else "reference"

    def check_hypothesis(self, hypothesis: Hypothesis) -> None:
        """Our own simulators know our own sources alone."""
        is_known = hypothesis.has_builtin_source or (hypothesis.has_builtin_line and not self.tank)
        if self.simulator_name in ("reference", "tank", "telescope") and not is_known:
            raise ValueError(
                f"the {self.simulator_name} simulator makes a point or a cascade with a track, "
                "and all but the tank a line. For another hypothesis.source, name a "
                "simulate.simulator that makes its light"
            )
        if self.tank and hypothesis.is_extended:
            raise ValueError(
                "the tank's electrons are point-like: leave inelasticity out of "
                "hypothesis.parameters"
            )

    def made_simulator(self) -> Any:
        sections = {"reference": self.light, "tank": self.tank, "telescope": self.telescope}
        section = sections.get(self.simulator_name)
        return SIMULATORS.make(
            self.simulator_name, (section.model_dump() if section else {}) | self.options
        )
