"""The estimator `fast`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from rayfree.inference import guided
from rayfree.inference.estimates import Columns, Estimates
from rayfree.inference.estimators import Posterior
from rayfree.inference.search import Search
from rayfree.inference.summary import Weighted
from rayfree.likelihood.interface import Prepared
from rayfree.parameters.coordinates import clipped
from rayfree.settings import Settings

FAST_DRAWS = 256  # over all classes


class Fast(Settings):
    """The amortised posterior as it is. The likelihood is not asked, so nothing checks an event."""

    sampled: ClassVar[bool] = True

    def serves(self, searches: Sequence[Search]) -> bool:
        """The net knows the training events' prior alone."""
        return all(search.can_be_guided and search.settings.prior == "training" for search in searches)

    def columns(self, searches: Sequence[Search]) -> list[str]:
        classes = searches[0].hypothesis.classes
        return [classes.column, *(f"p_{name}" for name in classes.names)] if classes else []

    def estimate(self, searches: Sequence[Search], prepared: Prepared) -> Estimates:
        if not (self.serves(searches) and (modes := guided.proposed(searches, prepared))):
            return Posterior().estimate(searches, prepared)
        odds = np.array([one.probability * search.reweighting for search, one in zip(searches, modes, strict=True)])
        shares, count = odds / odds.sum(axis=0), FAST_DRAWS // len(searches)
        drawn = [guided.draws_of(search.space, one, count) for search, one in zip(searches, modes, strict=True)]
        states = np.hstack([clipped(s.space, found) for s, found in zip(searches, drawn, strict=True)])
        samples = [
            Weighted(*parts, np.nan) for parts in zip(states, shares.T.repeat(count, axis=1) / count, strict=True)
        ]
        columns: Columns = {}
        if classes := searches[0].hypothesis.classes:
            columns = {f"p_{name}": np.zeros(len(states)) for name in classes.names}
            columns |= {f"p_{classes.names[s.number]}": share for s, share in zip(searches, shares, strict=True)}
            columns[classes.column] = np.array([float(s.number) for s in searches])[shares.argmax(axis=0)]
        return Estimates(np.full(len(states), "ok", object), columns, samples)
