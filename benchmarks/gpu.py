"""A GPU against one core, for agreement and for speed; and the counts that need no GPU.

python benchmarks/gpu.py [--device cuda] [--steps 512]

It simulates events on the sphere, trains on both devices from the same seed, and fits with both.
It exits with 1 if they disagree.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from itertools import cycle

import numpy as np
import torch
from torch.profiler import profile

from rayfree.backends.devices import gpu_fault
from rayfree.backends.kernel import CompiledBackend
from rayfree.backends.torch_backend import UNITS_AT_ONCE, TorchBackend
from rayfree.config.likelihoods import GPU_BATCH_FACTOR
from rayfree.config.loading import load_job
from rayfree.engine.events import simulate
from rayfree.engine.session import Session
from rayfree.inference.fitter import Fitter
from rayfree.inference.settings import FitSettings
from rayfree.likelihood.interface import nll_of
from rayfree.methods.learned import learned_likelihood
from rayfree.training.loop import Training
from rayfree.training.plan import Plan

LOSS_TOLERANCE = 0.01
ERROR_TOLERANCE = {"mle": 0.1, "posterior": 0.3}  # of an energy's own error, for nine fits in ten
NLL_TOLERANCE = 0.05
COMPILED = ("Torch-Compiled Region", "CompiledFunctionBackward")
ROUND_EVENTS = 1024
ROUND_DRAWS = 64


def calls_in(work):
    """Torch's operators and compiled graphs, less those that another of them calls."""

    def is_call(event):
        return event.name.startswith(("aten::", *COMPILED))

    def is_inner(event):
        parent = event.cpu_parent
        return bool(parent) and (is_call(parent) or is_inner(parent))

    with profile() as profiled:
        work()
    return sum(is_call(event) and not is_inner(event) for event in profiled.events())


def trained(plan, blocks, device, compiled):
    training = Training(replace(plan, budget=replace(plan.budget, compiled=compiled)), device)
    steps = training.steps_of(cycle(blocks))
    training.run_epoch(steps)  # any compiling is done in this one
    row = training.run_epoch(steps)
    loss = row["hit_validation_loss"] + row["charge_validation_loss"]
    print(
        f"training on {device}, {'compiled' if compiled else 'plain'}: "
        f"{row['examples_per_second']:,.0f} examples/s, to a loss of {loss:.4f}; "
        f"{calls_in(partial(training.step, next(steps)))} calls a step"
    )
    return training.model(), loss, row["examples_per_second"]


def fitted(fitter, events, label):
    fitter.results(events)  # any compiling is done in this one
    begun = time.perf_counter()
    rows = fitter.results(events).to_pandas()
    rate = len(rows) / (time.perf_counter() - begun)
    print(f"{fitter.settings.estimator} {label}: {rate:,.0f} events/s")
    return rows


def round_agrees(model, events, device):
    """Counts the calls for a sampler's round, in pieces of a GPU's size."""
    values = []
    for backend in (CompiledBackend, partial(TorchBackend, device=device, fuses=True)):
        problem = Fitter(learned_likelihood(model, backend=backend)).problem(events)
        batch = problem.searches[0].bind(problem.prepared)
        rows = np.arange(len(events)).repeat(ROUND_DRAWS)
        one_round = partial(nll_of, batch, rows, problem.states_at(events.truth)[rows])
        values.append(one_round())
    calls = calls_in(one_round)
    apart = abs(values[0] - values[1]).max()
    print(f"a round of {len(events):,} events: {calls} calls, and within {apart:.2g} of the kernel")
    return apart < NLL_TOLERANCE


def blocks_of(plan):
    """An epoch's, and the examples per second with which they were made."""
    plan.block(0, 0)
    begun = time.perf_counter()
    blocks = [plan.block(0, index) for index in range(plan.blocks_per_epoch)]
    return blocks, 2 * sum(len(block["hit"]) for block in blocks) / (time.perf_counter() - begun)


def compared(store, job, device):
    plan = Plan.make(store, job.hypothesis, job.train, 0)
    for_device = plan.on(gpus=1)
    whole_rate = blocks_of(plan)[1]
    picks, picking_rate = blocks_of(for_device)
    model, loss, rate = trained(for_device, picks, "cpu", False)
    print(
        f"against one core's training, one core makes whole rows {whole_rate / rate:.1f} times as "
        f"fast, and picks them for a device {picking_rate / rate:.1f} times as fast"
    )
    losses_agree = abs(trained(for_device, picks, device, True)[1] / loss - 1) < LOSS_TOLERANCE

    agree = [losses_agree]
    by_torch = learned_likelihood(model, backend=partial(TorchBackend, device=device))
    for estimator, tolerance in ERROR_TOLERANCE.items():
        settings = FitSettings(estimator=estimator)
        events = store.head(32 if device == "cpu" else ROUND_EVENTS)
        ours = fitted(Fitter(learned_likelihood(model), settings), events, "on one core")
        theirs = fitted(Fitter(by_torch, settings, GPU_BATCH_FACTOR), events, f"by torch, {device}")
        apart = np.nanquantile(abs(theirs.energy - ours.energy) / ours.energy_err, 0.9)
        print(f"nine energies in ten differ by under {apart:.2g} of their error")
        agree.append(apart < tolerance)
    UNITS_AT_ONCE[True] = UNITS_AT_ONCE[False]
    return round_agrees(model, store.head(ROUND_EVENTS), device) and all(agree)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="`cpu` runs the same code without a GPU")
    parser.add_argument("--steps", type=int, default=512, help="in each of two epochs")
    given = parser.parse_args()
    if given.device != "cpu" and (fault := gpu_fault()):
        parser.error(fault)
    torch.set_num_threads(1)
    budget = {"method": "rates", "epochs": 2, "steps_per_epoch": given.steps}
    job = load_job("quickstart", {"simulate.events": 30_000, "train": budget})
    with tempfile.TemporaryDirectory() as scratch:
        store = simulate(Session(in_process=True), job, f"{scratch}/events")
        agree = compared(store, job, given.device)
    print("The devices agree." if agree else "The devices DISAGREE.")
    sys.exit(not agree)
