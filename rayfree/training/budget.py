"""The size of the nets and the length of each stage, resolved from the job and the survey."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from rayfree.choices import GIVEN, Choice, Chooser, values_of
from rayfree.data.store import EventStore
from rayfree.methods.interface import Architecture, NetShape
from rayfree.model.metadata import Metadata
from rayfree.settings import AUTO, Auto
from rayfree.training.settings import TrainSettings

CALIBRATION_EVENTS = {"rates": 3000, "ratios": 1000}
LARGE_STORE = 50_000  # events; its rates get twice as many, which shows how factors follow the hits
LEAST_TO_CALIBRATE = 1000  # with fewer, the factors would scatter more than most models are off
ENOUGH_TO_CALIBRATE = 1500
CALIBRATION_HITS = 1_500_000
LEAST_STEPS = 1000  # of a training that is more than a trial
LEAST_PROPOSAL_STEPS = 2000
LEAST_EVENTS = 3000  # in a store, for calibration and for a proposal net
MOST_PROPOSAL_PASSES = 60  # over the events; after more, it knows them by heart
EVENTS_PER_PROPOSAL_STEP = 128
MOST_PASSES = 30  # over the hits, for rates that know absolute positions
MOST_BATCH_FACTOR = 4  # the loss grows with it, slowly at first,
ENOUGH_STEPS = 10_000  # unless so many steps remain
OTHER_GEOMETRY = "the job fits another geometry"


@dataclass(frozen=True)
class Budget:
    """All that the training loop reads."""

    architecture: Architecture
    learning_rate: float
    schedule: str
    epochs: int
    patience: int
    steps_per_epoch: int
    batch_size: int
    workers: int
    mixed_precision: bool
    compiled: bool | Auto = AUTO  # the device decides
    rows_on_device: bool | Auto = AUTO
    has_default_batch: bool = False  # which may then grow with the GPUs
    has_default_steps: bool = False  # which may then grow with the store

    @classmethod
    def of(cls, metadata: Metadata, settings: TrainSettings) -> Budget:
        """`metadata` comes from `with_budget`."""
        chosen = values_of(metadata.resolved)
        return cls(
            architecture=architecture_of(metadata, settings.noise_rate != AUTO),
            learning_rate=chosen["train.learning_rate"],
            schedule=settings.schedule,
            epochs=settings.epochs,
            patience=settings.patience,
            steps_per_epoch=settings.steps_per_epoch,
            batch_size=settings.batch_size,
            workers=settings.workers,
            mixed_precision=settings.mixed_precision,
            compiled=settings.compiled,
            rows_on_device=settings.rows_on_device,
            has_default_batch=settings.batch_size == TrainSettings().batch_size,
            has_default_steps="steps_per_epoch" not in settings.model_fields_set,
        )

    def for_all_workers(self) -> Budget:
        """Returns the same examples in fewer and larger steps, so that no device is half idle."""
        most = max(MOST_BATCH_FACTOR, self.epochs * self.steps_per_epoch // ENOUGH_STEPS)
        factor = min(self.workers, most, self.steps_per_epoch)
        return replace(
            self,
            batch_size=self.batch_size * factor,
            steps_per_epoch=self.steps_per_epoch // factor,
            learning_rate=self.learning_rate * min(factor, MOST_BATCH_FACTOR) ** 0.5,
        )


def architecture_of(metadata: Metadata, noise_is_known: bool) -> Architecture:
    """Returns the nets' sizes that the metadata's record has."""
    chosen = values_of(metadata.resolved)
    return Architecture(
        hitnet=NetShape(chosen["train.hitnet.depth"], chosen["train.hitnet.width"]),
        chargenet=NetShape(chosen["train.chargenet.depth"], chosen["train.chargenet.width"]),
        noise_is_known=noise_is_known,
    )


def with_budget(
    metadata: Metadata,
    settings: TrainSettings,
    store: EventStore,
    for_another_geometry: bool = False,
) -> Metadata:
    """Returns the metadata with these choices in its record."""
    events = len(store)
    chooser = Chooser(metadata.resolved)
    method = metadata.method
    why = f"the default for {method}"

    # The light's known laws leave the nets of rates less to learn.
    hitnet = NetShape(2, 32) if metadata.rates else NetShape(3, 32)
    if metadata.rates and metadata.rates.bursts:
        hitnet = NetShape(3, 48)
        why = "the default for a line"
    chooser.settle("train.hitnet.depth", settings.hitnet.depth, hitnet.depth, why)
    chooser.settle_once("train.hitnet.width", settings.hitnet.width, hitnet.width, why)
    learning_rate = 0.01 if metadata.rates else 0.005
    chooser.settle("train.learning_rate", settings.learning_rate, learning_rate, why)
    chargenet = NetShape(3, 24) if metadata.rates else NetShape(3, 32)
    if metadata.slim:
        chargenet = NetShape(2, 24)
        why = "slim, since it has few inputs"
    chooser.settle("train.chargenet.depth", settings.chargenet.depth, chargenet.depth, why)
    chooser.settle_once("train.chargenet.width", settings.chargenet.width, chargenet.width, why)

    # A proposal net and calibrated intervals hold for the training detector alone.
    goes_elsewhere = for_another_geometry and metadata.portable
    steps = (0, OTHER_GEOMETRY) if goes_elsewhere else _proposal_steps(metadata, settings, events)
    chooser.settle("train.proposal_steps", settings.proposal_steps, *steps)
    count = (0, OTHER_GEOMETRY) if goes_elsewhere else _calibration_events(method, settings, events)
    if count[0] > (affordable := affordable_fits(store)):
        count = affordable, "its events are bright, and so many give a coverage to about a point"
    chooser.settle("train.calibration_events", settings.calibration_events, *count)
    return metadata.model_copy(update={"resolved": chooser.record})


def affordable_fits(store: EventStore, least: int = ENOUGH_TO_CALIBRATE) -> int:
    """Says how many of its events a calibration may fit, since a fit costs by its hits."""
    hits = max(store.total("hits") / len(store), 1)
    return max(int(CALIBRATION_HITS / hits), least)


def most_epochs(metadata: Metadata, settings: TrainSettings, hits: int) -> int:
    """Returns fewer epochs than the job's, where the nets would learn so few hits by heart.

    To stop on the validation loss would come too late, with the learning rate still high.
    """
    if not (metadata.rates and metadata.features.absolute) or settings.patience >= settings.epochs:
        return settings.epochs
    hits_per_epoch = settings.steps_per_epoch * settings.batch_size / 2
    return min(settings.epochs, max(round(MOST_PASSES * hits / hits_per_epoch), 1))


def stages_left_out(record: Iterable[Choice]) -> list[str]:
    """Returns a sentence for each stage of training that the job did not turn off itself."""
    stages = ("train.proposal_steps", "train.calibration_events")
    choices = (one for one in record if one.name in stages and not one.value)
    return [one.why for one in choices if one.why not in (GIVEN, OTHER_GEOMETRY)]


def _proposal_steps(metadata: Metadata, settings: TrainSettings, events: int) -> tuple[int, str]:
    examples = settings.epochs * settings.steps_per_epoch * settings.batch_size
    steps = examples // (30_000 if metadata.slim else 10_000)
    left_out = "there is no proposal net, since"
    if events < LEAST_EVENTS:
        return 0, f"{left_out} it needs {LEAST_EVENTS:,} events"
    if steps < LEAST_PROPOSAL_STEPS:
        return 0, f"{left_out} the training is so short"
    most = max(MOST_PROPOSAL_PASSES * events // EVENTS_PER_PROPOSAL_STEP, LEAST_PROPOSAL_STEPS)
    if steps > most:
        return most, f"longer, and it would learn {events:,} events by heart"
    return steps, "in proportion to the likelihood's training"


def _calibration_events(method: str, settings: TrainSettings, events: int) -> tuple[int, str]:
    spare = int(events * settings.validation_share / 2)
    if events < LEAST_EVENTS:
        return 0, f"intervals are not calibrated, since that needs {LEAST_EVENTS:,} events"
    if spare < LEAST_TO_CALIBRATE and settings.epochs * settings.steps_per_epoch < LEAST_STEPS:
        return 0, "intervals are not calibrated, since the store is small and the training short"
    if spare < LEAST_TO_CALIBRATE:
        count = min(events - spare, CALIBRATION_EVENTS[method])
        return count, f"only {spare:,} can be spared, so training events serve too"
    if method == "rates" and events >= LARGE_STORE:
        count = 2 * CALIBRATION_EVENTS[method]
        return count, f"{spare:,} can be spared" + ", and training events serve too" * (
            spare < count
        )
    return min(spare, CALIBRATION_EVENTS[method]), f"{spare:,} can be spared"
