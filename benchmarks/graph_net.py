"""Fits against a graph net: python benchmarks/graph_net.py MODEL STORE [EVENTS]

It prints each estimator's processor time for an event, over that of a net with the sizes of
GraphNeT's DynEdge. A net's time does not depend on its weights, so those are
random. Both run on one core, on the same events.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch

from rayfree.data.events import runs
from rayfree.data.store import EventStore
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model

INPUTS = 17  # of a hit
NEIGHBOURS = 8
WIDTH = 256
EVENTS_AT_ONCE = 8


def dense(*widths: int) -> torch.nn.Module:
    layers = torch.nn.Sequential()
    for inputs, outputs in pairwise(widths):
        layers.extend([torch.nn.Linear(inputs, outputs), torch.nn.ReLU()])
    return layers


class GraphNet(torch.nn.Module):
    """It has four convolutions over each hit's nearest neighbours, and then pools the hits."""

    def __init__(self) -> None:
        super().__init__()
        later = [dense(2 * WIDTH, 336, WIDTH) for _ in range(3)]
        self.convolutions = torch.nn.ModuleList([dense(2 * INPUTS, 128, WIDTH), *later])
        self.of_hit = dense(INPUTS + 4 * WIDTH, 336, WIDTH)
        self.of_event = dense(4 * WIDTH, 128)

    def forward(self, counts: list[int]) -> torch.Tensor:
        features = [torch.randn(sum(counts), INPUTS)]
        for convolution in self.convolutions:
            hits = features[-1]
            others = torch.cat([neighbours_of(event) for event in hits.split(counts)])
            itself = hits[:, None].expand_as(others)
            features.append(convolution(torch.cat([itself, others - itself], 2)).sum(1))
        pools = (torch.amin, torch.amax, torch.mean, torch.sum)
        events = self.of_hit(torch.cat(features, 1)).split(counts)
        pooled = [torch.cat([pool(event, 0) for pool in pools]) for event in events]
        return self.of_event(torch.stack(pooled))


def neighbours_of(hits: torch.Tensor) -> torch.Tensor:
    """Returns (hits, NEIGHBOURS, features), nearest in the first three features."""
    distances = torch.cdist(hits[:, :3], hits[:, :3])
    return hits[distances.topk(NEIGHBOURS, largest=False).indices]


def seconds_of(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def main(model: str, store: str, count: str = "512") -> None:
    events = EventStore(store).head(int(count))
    counts = events.n_hits.clip(NEIGHBOURS)
    batches = [counts[rows].tolist() for rows in runs(counts, counts.sum(), EVENTS_AT_ONCE)]
    net = GraphNet().requires_grad_(False)
    net(batches[0])
    of_net = seconds_of(lambda: [net(batch) for batch in batches])
    print(f"the graph net: {1e3 * of_net / len(events):.1f} ms")

    likelihood = learned_likelihood(Model.load(model))
    for estimator in ("posterior", "mle", "fast"):
        fitter = Fitter(likelihood, FitSettings(estimator=estimator))
        fitter.results(events.take(events.n_hits.argsort()[::8]))  # so that nothing is compiled
        ours = seconds_of(partial(fitter.results, events))
        print(f"{estimator}: {1e3 * ours / len(events):.1f} ms, {ours / of_net:.2f} times that")


if __name__ == "__main__":
    main(*sys.argv[1:])
