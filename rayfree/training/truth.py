"""Which events have a truth to train on, and what is wrong with a store that has too few."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from rayfree.data.events import held_out
from rayfree.data.store import EventStore, read_array, read_truth
from rayfree.data.truth import completed
from rayfree.errors import InputError, spelling_in, suggestion
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.pieces import Map, one_by_one

MIN_EVENTS = 40
SURVEYED_EVENTS = 200_000
PARTS_AT_ONCE = 256


def check_truth(store: EventStore, hypothesis: Hypothesis, purpose: str) -> None:
    """Refuses a store that lacks a true parameter, or has a broken hit."""
    texts = store.parts[0].get("text", [False] * len(store.columns))
    numeric = [
        name
        for name, text in zip(store.columns, texts, strict=True)
        if not text or name not in hypothesis.parameters
    ]
    known = {*store.truth, *hypothesis.truth_columns_among(numeric).values()}
    missing = [name for name in hypothesis.truth_names if name not in known]
    if missing:
        if missing == ["t"]:
            hint = " For the vertex time, map a column to t, or set inputs.estimate_time."
        else:
            hint = ""
        raise InputError(
            f"{store.path} cannot be {purpose}: its truth lacks {', '.join(missing)}.{hint}"
        )
    for part in store.parts:
        for what, event in part["first_broken_event"].items():
            if what.startswith("hit"):
                raise InputError(
                    f"{store.path} cannot be {purpose}: event {event} has a {what} that is NaN or "
                    f"invalid."
                )


def check_numeric_column(store: EventStore, name: str, key: str) -> None:
    """Refuses a column, which the setting `key` names, that the events lack or have as text."""
    values = store.carried(0, name).get(spelling_in(store.columns, name))
    if values is None or values.dtype.kind == "U":
        raise InputError(
            f'{key}: {store.path} has no column of numbers "{name}". '
            f"{suggestion(name, store.columns)}"
        )


def check_trainable(store: EventStore, hypothesis: Hypothesis) -> None:
    """Acts as `check_truth`, and also refuses a store that is too small."""
    check_truth(store, hypothesis, "trained on")
    for name in hypothesis.nuisances:
        check_numeric_column(store, name, "hypothesis.nuisances")
    made = store.label["recipe"].get("simulate", {})
    if made.get("conditions") or "true_particles" in store.columns:
        raise InputError(
            f"{store.path} cannot be trained on: a model learns from one particle in one detector. "
            f"Several particles belong in `test.source`, and conditions in `reconstruct`."
        )
    if len(store) < MIN_EVENTS or not store.total("hits"):
        raise InputError(
            f"{store.path} has {len(store)} events and {store.total('hits')} hits. "
            f"Training needs {MIN_EVENTS} events with hits at the very least, and about 100,000 to "
            f"be good."
        )


class Surveyed(NamedTuple):
    """This is what some parts of a store add to the survey."""

    states: np.ndarray  # (n, state_size) of an even sample of their training events
    reserved: int  # events, for validation
    skipped: int  # events that lack their truth


def _surveyed(
    store: EventStore, hypothesis: Hypothesis, validation_share: float, first: int
) -> Surveyed:
    """Reads the truth of the parts from this one on."""
    rng = np.random.default_rng(first)
    sample = []
    reserved = 0
    skipped = 0
    for part in store.parts[first : first + PARTS_AT_ONCE]:
        truth, whole = completed(read_truth(store.path, part, hypothesis), hypothesis)
        ids = read_array(store.path, part, "event_id")[whole]
        states = hypothesis.states(truth)[whole]
        unphysical = ~hypothesis.is_physical(states)
        if unphysical.any():
            raise InputError(
                f"{store.path} cannot be trained on: event {ids[unphysical][0]} has an energy that "
                f"is not positive, {_limits_in_words(hypothesis)}or a parameter that is infinite."
            )
        validation = held_out(ids, validation_share)
        reserved = reserved + validation.sum()
        skipped = skipped + int((~whole).sum())
        sample.append(states[~validation & (rng.random(len(ids)) < SURVEYED_EVENTS / len(store))])
    return Surveyed(np.concatenate(sample), reserved, skipped)


def training_states(
    store: EventStore, hypothesis: Hypothesis, validation_share: float, map_: Map = one_by_one
) -> tuple[np.ndarray, int]:
    """Returns the true states of an even sample of the training events, and the number of events
    that lack their truth.
    """
    read = partial(_surveyed, store, hypothesis, validation_share)
    pieces = map_(read, range(0, len(store.parts), PARTS_AT_ONCE))
    states = np.concatenate([piece.states for piece in pieces])
    reserved = sum(piece.reserved for piece in pieces)
    skipped = sum(piece.skipped for piece in pieces)
    if len(store) - skipped < MIN_EVENTS:
        raise InputError(
            f"{store.path} has {len(store) - skipped} events with a true "
            f"{', '.join(hypothesis.truth_names)}, and {skipped:,} without. Training needs "
            f"{MIN_EVENTS} events at the very least."
        )
    if min(reserved, len(states)) < 2:
        raise InputError(
            f"train.validation_share leaves {reserved} of {len(store)} events for validation."
        )
    for number, name in enumerate(hypothesis.classes.names if hypothesis.classes else ()):
        if (count := (hypothesis.class_of(states) == number).sum()) < MIN_EVENTS:
            raise InputError(
                f'{store.path} has {count} training events of the class "{name}", and needs '
                f"{MIN_EVENTS}."
            )
    return states, skipped


def _limits_in_words(hypothesis: Hypothesis) -> str:
    limits = [
        f"a true {scalar.name} outside {scalar.low:g} to {scalar.high:g}, "
        for scalar in hypothesis.light_source.scalars()
    ]
    return "".join(limits)
