"""The keys of `train` that only the method of rates has."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from rayfree.settings import AUTO, Auto, Settings


class PulseSettings(Settings):
    """These say, for rates, how photons become pulses.

    `auto` measures each on the training events.
    """

    gain: PositiveFloat | Auto = AUTO
    """The mean charge of one photon."""
    smear: NonNegativeFloat | Auto = AUTO
    """Its standard deviation."""
    merge: NonNegativeFloat | Auto = AUTO
    """Photons within this many ns of a pulse's first one join that pulse."""


class RateSettings(Settings):
    """Each is measured on the training events where it is `auto`."""

    noise_rate: NonNegativeFloat | Auto = AUTO
    """For rates: each sensor's dark noise, in Hz. `auto` learns it for each kind and sensor."""
    window: PositiveFloat | Auto = AUTO
    """For rates: the length of the readout window, in ns."""
    attenuation: PositiveFloat | Auto = AUTO
    """For rates: the length over which the rough law of charge falls by e, in m."""
    trigger: NonNegativeInt | Auto = AUTO
    """For rates: the number of pulses from which an event is sure to trigger; 0 for no trigger."""
    trigger_sensors: Literal["auto", "all", "bright"] = AUTO
    """For rates: whose pulses count towards that. `bright` sensors see more light than noise."""
    power: Annotated[float, Field(gt=0, le=1)] | Auto = AUTO
    """For rates: the power that the likelihood is raised to. `auto` measures it by number of hits,
    and gives 1 where hits are independent."""
    given_charge: bool | Auto = AUTO
    """For rates: learn each sensor's first time given its charge, and not every photon's time.
    `auto` does so for a line, and where a sensor gives one hit for all its photons."""
    burst_knee: PositiveFloat | Auto = AUTO
    """For a line: above about so many photons, a sensor's charge counts by its logarithm."""
    time_components: Annotated[int, Field(ge=1, le=12)] | Auto = AUTO
    """For rates: the number of Gaussians in the density of a hit's delay. `auto` takes 3, or 6
    where those do clearly better on validation events."""
    first_flash: bool | Auto = AUTO
    """For rates: leave out later flashes, such as a decay electron's, in training and in fits.
    `auto` does so for a point whose light is mostly prompt."""
    pulses: PulseSettings = PulseSettings()
