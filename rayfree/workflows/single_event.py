"""The commands on one event. None of them starts Ray."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from upath import UPath

from rayfree.analysis.units import Units
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import AnyJob, Overrides, load_job
from rayfree.data.events import Events
from rayfree.data.store import EventStore
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference import scan as scans
from rayfree.inference.admission import admit_store
from rayfree.inference.fitter import Fitter
from rayfree.inference.function import EventLikelihood
from rayfree.inference.one_event import chains_of
from rayfree.inference.settings import ReconstructSettings
from rayfree.io.spreadsheets import csv_of
from rayfree.io.storage import PathLike, output_file, write_whole
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.plots.single_event import corner_figure, display_figure, scan_figure
from rayfree.plots.style import encoded
from rayfree.readers.frames import is_in_memory
from rayfree.sources.settings import STANDARD_PARAMETERS
from rayfree.workflows.inputs import AnyEvents, AnyModel, adapted, choose, model_at, store_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_SAMPLES = 10_000_000
PICTURES = (".png", ".pdf", ".svg")


@contextmanager
def event_in(
    events: AnyEvents, event: int, options: Mapping[str, Any], model: AnyModel | None
) -> Iterator[tuple[EventStore, Events]]:
    """Gives the store that this event is in, which may last only for the block, and the event."""
    trained = None
    if is_in_memory(events) and model is not None and model != "exact":
        trained = model_at(model)
    with Session(in_process=True) as session:
        store = store_of(session, events, options, model=trained)
        yield store, store.event(event)


def _fitters(
    store: EventStore,
    model: AnyModel,
    job: AnyJob | None,
    overrides: Overrides,
    fix: Any,
    estimator: str,
) -> dict[str, Fitter]:
    """Returns the chosen likelihood, and the job's exact one beside it where there is one."""
    choice, settings, loaded = choose(model, job, overrides, fix=fix, estimator=estimator)
    choices = [choice]
    if choice.model and loaded and loaded.has_exact:
        if loaded.hypothesis != choice.model.metadata.hypothesis:
            raise InputError(f"the job {loaded.name} has another hypothesis than the model.")
        choices.append(LikelihoodChoice(choice.model, loaded))
    return {choice.label: _fitter(choice, store, settings) for choice in choices}


def _fitter(choice: LikelihoodChoice, store: EventStore, settings: ReconstructSettings) -> Fitter:
    """Returns a fitter for one of this store's events.

    The others show how its hits are recorded.
    """
    fitter = choice.for_events(store).fitter(store.detector, settings)
    return adapted(fitter, admit_store(fitter, store, "the sample of this event"))


def truth_of(event: Events) -> dict[str, float]:
    """Returns the known parameters of one event."""
    return {
        name: float(values[0]) for name, values in event.truth.items() if np.isfinite(values[0])
    }


def _units(fitter: Fitter) -> Units:
    return Units.for_energies(
        [fitter.likelihood.domain.region.typical_energy], fitter.hypothesis.light_source
    )


def _save(figure: Figure, path: UPath | None) -> None:
    if path:
        write_whole(path, encoded(figure, path.suffix[1:].lower()))


def likelihood_of(
    events: AnyEvents,
    event: int,
    model: AnyModel,
    *,
    job: AnyJob | None = None,
    set: Overrides = (),
    **options: Any,
) -> EventLikelihood:
    """Returns one event's −log L as a plain function of its parameters, in m, ns, GeV and came-from
    radians.

    It takes one hypothesis, or an array (n, parameters) for which it gives (n,). It also has
    `parameters`, `limits`, `best`, `gradient`, `terms`, `named_terms` and `inside`.

    Examples:
        >>> nll = rayfree.likelihood_of("out/quickstart/test_events", 1, "out/quickstart/model")
        >>> nll(nll.best) < nll(nll.best | {"t": nll.best["t"] + 20})
        True
        >>> list(nll.named_terms(nll.best))
        ['hit', 'charge']
    """
    choice, settings, _ = choose(model, job, set, estimator="mle")
    with event_in(events, event, options, model) as (store, one_event):
        return EventLikelihood(_fitter(choice, store, settings), one_event)


def sample(
    events: AnyEvents,
    event: int,
    model: AnyModel,
    out: PathLike,
    *,
    job: AnyJob | None = None,
    samples: int = 100_000,
    seed: int = 0,
    fix: Mapping[str, Any] | None = None,
    set: Overrides = (),
    **options: Any,
) -> pd.DataFrame:
    """Sample one event's posterior into the NetCDF file `out`, with a corner plot beside it.

    The file has (chains, draws) of each free parameter, in m, ns, GeV and rad. Returns a row for
    each parameter, with its mean, standard deviation, effective size and R-hat.
    """
    if not 1000 <= samples <= MAX_SAMPLES or seed < 0:
        raise InputError(f"--samples should be 1,000 to {MAX_SAMPLES:,}, and --seed not negative.")
    path = output_file(out, (".nc",), "samples.nc")
    with event_in(events, event, options, model) as (store, one_event):
        fitters = _fitters(store, model, job, set, fix, "posterior")
    chains = {
        label: chains_of(fitter, one_event, samples, seed) for label, fitter in fitters.items()
    }
    summaries = {}
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
        # It writes a stamp to the user's cache as it is imported, and that may be read-only.
        with patch.dict(os.environ, {"XDG_CACHE_HOME": scratch}):
            import arviz

        for number, (label, values) in enumerate(chains.items()):
            data = arviz.from_dict(
                posterior=values,
                attrs={"event_id": event, "likelihood": label, "format_version": 1},
            )
            data.to_netcdf(f"{scratch}/{label}.nc")
            write_whole(
                path.with_name(f"{path.stem}_{label}.nc") if number else path,
                Path(scratch, f"{label}.nc").read_bytes(),
            )
            summaries[label] = arviz.summary(data, round_to="none")[
                ["mean", "sd", "ess_bulk", "r_hat"]
            ]
    first = next(iter(fitters.values()))
    _save(
        corner_figure(chains, truth_of(one_event.with_truth(first.hypothesis)), _units(first)),
        path.with_suffix(".png"),
    )
    return pd.concat(summaries, names=["likelihood", "parameter"])


def scan(
    events: AnyEvents,
    event: int,
    model: AnyModel,
    parameters: Sequence[str],
    out: PathLike | None = None,
    *,
    job: AnyJob | None = None,
    profile: bool = False,
    points: int | None = None,
    sigmas: float = 6,
    fix: Mapping[str, Any] | None = None,
    set: Overrides = (),
    **options: Any,
) -> pd.DataFrame:
    """Scan one or two parameters over ± `sigmas` errors about the maximum, at `points` along each.

    Returns a row for each point, with its parameters in m, ns, GeV and rad and the −log L of each
    term. That is also saved beside the picture `out`. With `profile`, the other parameters are
    fitted again at each point.
    """
    if not sigmas > 0:
        raise InputError("--sigmas should be positive.")
    path = output_file(out, PICTURES, "scan.png") if out else None
    names = []
    for text in [parameters] if isinstance(parameters, str) else parameters:
        for name in text.split(","):
            names.append(name.strip().lower())
    with event_in(events, event, options, model) as (store, one_event):
        fitters = _fitters(store, model, job, set, fix, "mle")
    first = next(iter(fitters.values()))
    axes = scans.scan_axes(
        first, one_event, names, points or (21 if profile and len(names) > 1 else 81), sigmas
    )
    done = {
        label: scans.scan(fitter, one_event, axes, profile) for label, fitter in fitters.items()
    }
    grid = dict(zip(axes, map(np.ravel, np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    for label, scanned in done.items():
        grid |= {f"{label}_{term}": values.ravel() for term, values in scanned.terms.items()}
    table = pd.DataFrame(grid)
    if path:
        _save(
            scan_figure(done, truth_of(one_event.with_truth(first.hypothesis)), _units(first)), path
        )
        write_whole(path.with_suffix(".csv"), csv_of(table))
    return table


def display(
    events: AnyEvents,
    event: int,
    out: PathLike | None = None,
    *,
    model: AnyModel | None = None,
    job: AnyJob | None = None,
    set: Overrides = (),
    **options: Any,
) -> Figure:
    """Draw one event in its detector, with its true track, and the fitted one if a model is
    given."""
    path = output_file(out, PICTURES, "display.png") if out else None
    with event_in(events, event, options, model) as (store, one_event):
        fitter = None
        if model is not None:
            choice, settings, _ = choose(model, job, set, estimator="mle")
            fitter = _fitter(choice, store, settings)
    truth = truth_of(one_event)
    tracks = {}
    known = tuple(name for name in STANDARD_PARAMETERS if name in truth)
    hypothesis = Hypothesis(parameters=known or STANDARD_PARAMETERS)
    if model is None and (job is not None or set):
        hypothesis = load_job({} if job is None else job, set).hypothesis
        truth = truth_of(one_event.with_truth(hypothesis))
    units = Units.for_energies(np.array([truth.get("energy", np.nan)]))
    if fitter:
        hypothesis = fitter.hypothesis
        units = _units(fitter)
        tracks = {"fit": EventLikelihood(fitter, one_event).best}
        truth = truth_of(one_event.with_truth(hypothesis))
    if "x" in truth and all(name in truth for name in hypothesis.parameters):
        tracks = {"truth": truth, **tracks}
    figure = display_figure(store.detector, one_event, hypothesis, tracks, units)
    _save(figure, path)
    return figure
