"""What fits of a model's own simulation look like, for data to be compared with."""

from rayfree.settings import Settings

NO_REFERENCE = (
    "the model has no record of what its simulation looks like. A model gets one when it is "
    "calibrated: train it again, or go on from it with `rayfree train --from`."
)
Matrix = tuple[tuple[float, ...], ...]


class Regression(Settings):
    """Statistics, as linear functions of some numbers of each event."""

    names: tuple[str, ...]  # of the statistics
    slopes: Matrix  # (1 + nuisances + their products + covariates, statistics)
    scatter: Matrix  # (statistics, statistics): the covariance about that
    uncertainty: Matrix  # the slopes' covariance, for a statistic of unit scatter


class Bins(Settings):
    """The inner edges, in m."""

    distance: tuple[float, ...]
    depth: tuple[float, ...]


class Reference(Settings):
    """Measured at the maxima of simulated events."""

    events: int
    bins: Bins
    span: float  # ns, within which the sensors' first hits of 98% of the events lie
    any_spectrum: Regression  # given each event's fitted energy and place
    same_spectrum: Regression  # of events drawn as the simulated ones were
