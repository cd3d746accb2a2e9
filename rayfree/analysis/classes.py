"""How well class probabilities tell the classes apart, and whether they mean what they say."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from rayfree.analysis.results import Results

BINS = 10


class Outcomes(NamedTuple):
    """It holds the outcomes of one class, over the events whose true class is known."""

    probability: np.ndarray
    is_true: np.ndarray

    @property
    def auc(self) -> float:
        """Returns the chance that an event of the class has a higher probability than one of
        another.
        """
        count = self.is_true.sum()
        ranks = pd.Series(self.probability).rank().to_numpy()[self.is_true].sum()
        return float((ranks - count * (count + 1) / 2) / (count * (len(self.is_true) - count)))

    def roc(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the shares of other events and of its own that pass, as a cut on the probability
        falls.
        """
        ours = self.is_true[np.argsort(-self.probability, kind="stable")]
        return np.cumsum(~ours) / (~ours).sum(), np.cumsum(ours) / ours.sum()

    def reliability(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns each bin's mean probability, its share of the class, and its number of events."""
        index = (self.probability * BINS).astype(int).clip(0, BINS - 1)
        count = np.bincount(index)
        stated, seen = (np.bincount(index, values)[count > 0] / count[count > 0] for values in self)
        return stated, seen, count[count > 0]

    @property
    def calibration_error(self) -> float:
        stated, seen, count = self.reliability()
        return float(np.average(abs(stated - seen), weights=count))

    @property
    def sampling_error(self) -> float:
        """Returns the root mean square calibration error that right probabilities would show on so
        few events.
        """
        stated, _, count = self.reliability()
        return float(np.average(np.sqrt(stated * (1 - stated) / count), weights=count))


def outcomes(results: Results) -> dict[str, Outcomes]:
    """Returns the outcomes for each class that some true events have and others lack.

    Of two classes, the second alone.
    """
    classes = results.about.get("classes")
    if not classes or f"true_{classes['column']}" not in results.rows:
        return {}
    rows = results.resampled().rows.dropna(subset=[f"true_{classes['column']}"])
    true = rows[f"true_{classes['column']}"].to_numpy()
    numbered = list(enumerate(classes["names"]))[len(classes["names"]) == 2 :]
    return {
        name: Outcomes(rows[f"p_{name}"].to_numpy(), true == n)
        for n, name in numbered
        if 0 < (true == n).mean() < 1
    }
