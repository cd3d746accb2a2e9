"""How a stage of training cuts its events into pieces, and the fitter of whoever does one."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from rayfree.data.events import Events, runs
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model

# The pieces do not follow the number of workers, so that no result does.
EVENTS_AT_ONCE = 2048
HITS_AT_ONCE = 200_000


def pieces_of(events: Events, most: int = EVENTS_AT_ONCE) -> list[np.ndarray]:
    """Returns the rows of each piece."""
    return runs(events.n_hits, HITS_AT_ONCE, most)


@lru_cache(maxsize=1)
def fitter_of(model: Model) -> Fitter:
    """Returns the fitter of maxima in the model's own detector."""
    return Fitter(learned_likelihood(model), FitSettings(estimator="mle", wide_search=False))
