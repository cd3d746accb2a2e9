"""Which events have their whole truth."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rayfree.data.events import Events
from rayfree.parameters.hypothesis import Hypothesis


def completed(
    truth: dict[str, np.ndarray], hypothesis: Hypothesis
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Returns the truth with what the source can fill in, and which events then have all of it."""
    if hypothesis.classes:
        truth = hypothesis.light_source.fill_truth(truth, truth[hypothesis.classes.column])
    is_known = [~np.isnan(truth[name]) for name in hypothesis.truth_names]
    return truth, np.all(is_known, axis=0)


def labelled(events: Events, hypothesis: Hypothesis) -> Events:
    """Returns the events that have their whole truth."""
    events = events.with_truth(hypothesis)
    truth, is_whole = completed(events.truth, hypothesis)
    events = replace(events, truth=truth)
    return events if is_whole.all() else events.take(is_whole)
