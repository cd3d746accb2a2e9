"""Whether each file of a store has its own events' truth, and not that of another file."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rayfree.data.events import Events
from rayfree.data.store import EventStore

MOST_FILES = 200
LEAST_EVENTS = 20
CLEAR = 6.0  # standard deviations of a relation that cannot be missed
ABSENT = 3.0
WEAKEST = 0.7  # of the strongest file's relation, a sound file is taken to show at least


def files_of_other_truth(store: EventStore) -> list[str]:
    """Returns a sentence if the light follows the truth in some files, and not at all in others."""
    first_parts = {part.get("source"): n for n, part in reversed(list(enumerate(store.parts)))}
    files = list(reversed(first_parts))[:: len(first_parts) // MOST_FILES + 1]
    if len(files) < 2:
        return []
    relations = [_relations(store.part(first_parts[file]), store) for file in files]
    correlation = pd.DataFrame([one for one, _ in relations], files, dtype=float)
    root_n = np.sqrt([count for _, count in relations])[:, None]
    # The error of a correlation r is about (1 − r²) / √n.
    strongest = (correlation - 3 * (1 - correlation**2) / root_n).max().clip(lower=0)
    weights = correlation.notna() * strongest
    expected = np.linalg.norm(weights.fillna(0), axis=1)
    seen = (weights * correlation).sum(axis=1) / expected.clip(1e-9) * root_n[:, 0]
    wrong = seen.index[(WEAKEST * expected * root_n[:, 0] > CLEAR) & (seen < ABSENT)]
    if not len(wrong):
        return []
    return [
        f"In {len(wrong)} of {len(files)} files, such as {wrong[0]}, the light does not follow the "
        "truth, though it does in others. They have the truth of other events: check which truth "
        "table belongs to which file."
    ]


def _relations(events: Events, store: EventStore) -> tuple[dict[str, float], int]:
    """Returns the rank correlation of each true value with its like in the light, and how many
    events that rests on."""
    events = events.keep_hits(events.charge > 0)
    events = events.take(events.n_hits > 0)
    truth = pd.DataFrame(events.truth).filter(["x", "y", "z", "energy"]).dropna()
    if len(truth) < LEAST_EVENTS:
        return {}, 1
    charge = np.bincount(events.owner, events.charge)
    light = pd.DataFrame({"energy": charge})
    for axis, place in zip("xyz", store.detector.position[events.sensor].T, strict=True):
        light[axis] = np.bincount(events.owner, events.charge * place) / charge
    light = light.loc[truth.index]
    varied = [name for name in truth if min(truth[name].nunique(), light[name].nunique()) > 5]
    return {name: truth[name].rank().corr(light[name].rank()) for name in varied}, len(truth)
