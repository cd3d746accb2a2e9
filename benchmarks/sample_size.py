"""What the number of training events, and an estimated vertex time, cost on the sphere.

python benchmarks/sample_size.py RUN

RUN is the folder of `rayfree run sphere`. Each model gets the quickstart's training. Errors are
medians on the run's test events, as multiples of the exact likelihood's.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from rayfree.analysis.results import Results, robust_width
from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.config.loading import load_job
from rayfree.data.store import EventStore, write_manifest, write_part
from rayfree.engine.reconstruct import reconstruct
from rayfree.engine.session import Session
from rayfree.engine.train import train
from rayfree.io.outputs import claim
from rayfree.readers.reading import estimated_vertex_time


def copy_of(store: EventStore, count: int, estimate_time: bool, out: Path) -> EventStore:
    with claim(out, "event store", {}) as output:
        receipts = []
        for events in store:
            events = events.take(events.event_id < count)
            if estimate_time:
                events = replace(
                    events,
                    truth=events.truth | {"t": estimated_vertex_time(events, store.detector)},
                )
            if len(events):
                receipts.append(write_part(output.work, f"{len(receipts):05d}", events))
        write_manifest(output.work, store.detector, receipts)
    return EventStore(out)


def main(run: Path) -> None:
    job = load_job("quickstart")
    session = Session(in_process=True)
    exact = Results.load(run / "results_exact")
    for count, estimate_time in ((10**4, False), (10**5, False), (10**6, False), (10**6, True)):
        with tempfile.TemporaryDirectory() as scratch:
            model = train(
                session,
                job,
                copy_of(EventStore(run / "events"), count, estimate_time, Path(scratch, "events")),
                f"{scratch}/model",
            )
            results = Results.load(
                reconstruct(
                    session,
                    EventStore(run / "test_events"),
                    LikelihoodChoice(model),
                    job.reconstruct,
                    f"{scratch}/results",
                )
            )
        ratios = [
            f"{name[:-6]} {value / exact.summary()[name]:.2f}"
            for name, value in results.summary().items()
            if name.endswith("_error")
        ]
        spread = robust_width(results.residual("t")) / robust_width(exact.residual("t"))
        print(
            f"{count:,} events{', estimated time' * estimate_time}: {', '.join(ratios)}; spread of "
            f"time {spread:.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
