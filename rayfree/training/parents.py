"""Going on from a trained model: what the new one takes over."""

from __future__ import annotations

from typing import Any

from rayfree.choices import values_of
from rayfree.data.store import EventStore
from rayfree.errors import InputError
from rayfree.likelihood.placement import is_another_geometry
from rayfree.methods.rates.survey import nuisances_in
from rayfree.methods.sample import nuisance_values
from rayfree.model.folder import Model
from rayfree.model.hit_sort import HitSort
from rayfree.model.metadata import Metadata
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.settings import AUTO, validated
from rayfree.training.lines import resolved_hypothesis
from rayfree.training.settings import TrainSettings

GENTLER = 0.3  # the learning rate of nets that are trained already, over that of new ones
# These shape the nets and their inputs.
INHERITED = (
    *(
        "method",
        "formulation",
        "shuffle",
        "chargenet.loss",
        "attenuation",
        "given_charge",
        "burst_knee",
        "time_components",
    ),
    *(f"{net}.{size}" for net in ("hitnet", "chargenet") for size in ("depth", "width")),
    *(f"features.{name}" for name in ("absolute", "light_speed", "time_scale", "softening")),
)


def inherited_hypothesis(parent: Model, store: EventStore, given: Hypothesis) -> Hypothesis:
    """Returns the parent's, with the job's nuisances. Refuses events that the parent's nets cannot
    take.
    """
    ours = parent.metadata.hypothesis
    plain: dict[str, Any] = {"nuisances": {}}
    asked = given.model_copy(update=plain)
    if asked != Hypothesis() and resolved_hypothesis(store, asked)[0] != ours.model_copy(
        update=plain
    ):
        raise InputError(
            "--from: the job has another hypothesis than the model. Leave it out, nuisances aside."
        )
    if ours.nuisances and list(given.nuisances.items()) not in ([], list(ours.nuisances.items())):
        raise InputError(
            f"--from: the model has the nuisances {', '.join(ours.nuisances)}. They cannot change."
        )
    hypothesis = ours.model_copy(update={"nuisances": given.nuisances or ours.nuisances})

    detector = store.detector.spelt_as(parent.metadata.kinds)
    is_another_geometry(parent, detector)
    is_reordered = (
        len(detector) != len(parent.detector)
        or abs(detector.position - parent.detector.position).max() > 1e-3
    )
    if (is_reordered and parent.metadata.features.absolute) or tuple(
        detector.kinds
    ) != parent.metadata.kinds:
        raise InputError("--from: the events should list the model's sensors, in the same order.")
    if adds_nuisances(parent, hypothesis):
        if not parent.metadata.rates:
            raise InputError("--from: nuisances can only be added to a model of rates.")
        theirs = HitSort.of(store.sample(200), detector.on.sum())
        if conflict := parent.metadata.hit_sort.conflict_with(theirs):
            raise InputError(f"--from: {store.path} does not suit the model: {conflict}")
    return hypothesis


def adds_nuisances(parent: Model, hypothesis: Hypothesis) -> bool:
    """Then nothing else is learned, and at nominal the new model is its parent."""
    return bool(hypothesis.nuisances) and not parent.metadata.hypothesis.nuisances


def inherited_settings(
    parent: Model, given: TrainSettings, hypothesis: Hypothesis
) -> TrainSettings:
    """Returns the job's, with the parent's choices of all that shapes the nets."""
    chosen = values_of(parent.choices)
    values: dict[str, Any] = given.model_dump(exclude_unset=True)
    for key in INHERITED:
        *parents, last = key.split(".")
        if f"train.{key}" not in chosen:
            continue
        section = values.setdefault(parents[0], {}) if parents else values
        if section.get(last, AUTO) not in (AUTO, chosen[f"train.{key}"]):
            raise InputError(
                f"--from: train.{key} cannot differ from the model's, {chosen[f'train.{key}']}."
            )
        section[last] = chosen[f"train.{key}"]
    if given.learning_rate == AUTO and not adds_nuisances(parent, hypothesis):
        values["learning_rate"] = GENTLER * (0.01 if parent.metadata.rates else 0.005)
    return validated(TrainSettings, values, "train")


def with_inherited_inputs(metadata: Metadata, parent: Model) -> Metadata:
    """Returns a new survey's metadata, with the inputs' scales that no setting gives."""
    metadata = metadata.model_copy(update={"parent": parent.fingerprint})
    ours = metadata.rates
    theirs = parent.metadata.rates
    if not (ours and theirs):
        return metadata
    kept = ("bursts", "nuisances", "time_components")
    rates = ours.model_copy(update={name: getattr(theirs, name) for name in kept})
    return metadata.model_copy(update={"rates": rates})


def with_nuisances_added(parent: Model, store: EventStore, hypothesis: Hypothesis) -> Metadata:
    """Returns the parent's, whose proposal net and calibration still hold."""
    metadata = parent.metadata
    assert metadata.rates
    changes = {
        "features": metadata.features.model_copy(update={"hypothesis": hypothesis}),
        "rates": metadata.rates.model_copy(
            update={"nuisances": nuisances_in(nuisance_values(store, hypothesis), hypothesis)}
        ),
        "first_events": (*metadata.first_events, *store.first_events()),
        "resolved": parent.choices,
        "parent": parent.fingerprint,
        "reference": None,
    }
    note = "only the nuisances' weights were trained: at nominal, the model is its parent"
    return metadata.model_copy(update=changes).noting(note)
