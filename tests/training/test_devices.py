"""What can be checked of the GPU's path without one."""

import shutil
from functools import partial
from itertools import takewhile

import numpy as np
import pytest
import torch
from helpers import TINY, at_truth, first
from torch._dynamo.backends.common import aot_autograd
from torch._functorch.compilers import nop
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

from rayfree.backends import torch_maths
from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.engine.trial import changed
from rayfree.likelihood.interface import nll_of
from rayfree.methods.learned import learned_likelihood
from rayfree.training.loop import Training, tensors_of
from rayfree.training.plan import Plan, ProposalPlan

NETS = ["ratios", "rates", "proposal"]
ROWS = [
    {"method": "rates"},
    {"method": "ratios"},
    {"method": "ratios", "shuffle": "hypotheses"},
    {"method": "ratios", "shuffle": "delays"},
    {"method": "ratios", "formulation": "all_sensor"},
]
ELSEWHERE = "meta"  # fake tensors refuse to mix it with the CPU, as they would a GPU


def plan_of(store, **settings):
    job = load_job(TINY, {f"train.{key}": value for key, value in settings.items()})
    return Plan.make(store, job.hypothesis, job.train, 0)


def training_of(nets, store, **settings):
    own = {"method": "ratios"} if nets == "ratios" else {"method": "rates", "proposal_steps": 5}
    plan = plan_of(store, **own, **settings)
    training = Training(ProposalPlan.after(plan, store) if nets == "proposal" else plan)
    return training, next(training.steps_of(iter([training.validation])))


def losses_elsewhere(nets, batch):
    """With each weight, buffer and row on another device than the CPU."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        state = {
            name: torch.empty(value.shape, dtype=value.dtype, device=ELSEWHERE)
            for name, value in nets.state_dict().items()
        }
        for name, _ in nets.named_parameters():
            state[name].requires_grad_()
        rows = {name: torch.empty(value.shape, device=ELSEWHERE) for name, value in batch.items()}
        losses = torch.func.functional_call(nets, state, rows)
        losses.sum().backward()
    return losses


@pytest.mark.parametrize("nets", NETS)
def test_a_step_mixes_no_devices_and_never_waits_for_one(nets, store):
    training, batch = training_of(nets, store)
    assert losses_elsewhere(training.nets, batch).device.type == ELSEWHERE


@pytest.mark.parametrize("settings", ROWS)
def test_a_device_completes_the_rows_that_the_host_would(settings, store):
    plan = plan_of(store, **settings)
    for_device = plan.on(gpus=1)
    assert for_device.rows_on_device and not plan.on(gpus=0).rows_on_device
    picked = for_device.validation_block()
    completed = tensors_of(for_device, picked, torch.device("cpu"))
    for net, rows in plan.validation_block().items():
        np.testing.assert_allclose(completed[net], rows, rtol=1e-3, atol=1e-3)
    elsewhere = tensors_of(for_device, picked, torch.device(ELSEWHERE))
    assert {rows.device.type for rows in elsewhere.values()} == {ELSEWHERE}


def test_the_setting_says_where_rows_are_completed(store):
    assert plan_of(store, rows_on_device=True).on(gpus=0).rows_on_device
    assert not plan_of(store, rows_on_device=False).on(gpus=1).rows_on_device


@pytest.mark.parametrize(
    ("settings", "gpus", "expected"),
    [
        ({"workers": 4}, 1, (16384, 1000, 0.02)),
        ({"workers": 16}, 1, (16384, 1000, 0.02)),
        ({"workers": 1}, 1, (4096, 4000, 0.01)),
        ({"workers": 4}, 0, (4096, 4000, 0.01)),
        ({"workers": 4, "batch_size": 512}, 1, (512, 4000, 0.01)),
    ],
)
def test_a_batch_of_the_default_size_grows_with_the_gpus(settings, gpus, expected, store):
    usual = {"batch_size": 4096, "steps_per_epoch": 4000, "learning_rate": 0.01}
    plan = plan_of(store, **usual | settings).on(gpus)
    budget = plan.budget
    assert (budget.batch_size, budget.steps_per_epoch, budget.learning_rate) == expected
    assert any("16,384 examples" in note for note in plan.metadata.notes) == (expected[0] > 4096)


def test_a_tensor_that_stays_on_the_cpu_is_caught(store):
    training, batch = training_of("rates", store)
    net = training.nets.charge["cascade"]
    net.scale = net._buffers.pop("scale")  # no buffer now, so it does not move
    with pytest.raises(RuntimeError, match="devices"):
        losses_elsewhere(training.nets, batch)


@pytest.mark.trains
def test_a_fit_mixes_no_devices(model, events):
    likelihood = learned_likelihood(model, backend=partial(TorchBackend, device=ELSEWHERE))
    batch, rows, states = at_truth(likelihood, first(events, 2))
    with FakeTensorMode(allow_non_fake_inputs=True):
        for backend, blocks in (*batch.hit, *batch.charge):
            ((_, row, state),) = backend._pieces(blocks, rows, states)
            f = backend.term.function(torch_maths, backend.net, state.unbind(0), row)
            assert backend.term.loss(torch, f, row)[0].device.type == ELSEWHERE


class Calls(TorchFunctionMode):
    """Notes the name of each of torch's functions that is called."""

    def __init__(self):
        self.names = []

    def __torch_function__(self, function, _, arguments=(), keywords=None):
        self.names.append(function.__name__)
        return function(*arguments, **keywords or {})


@pytest.mark.trains
def test_a_rounds_likelihood_is_launched_whole_before_any_of_it_is_read(model, events):
    likelihood = learned_likelihood(model, backend=TorchBackend)
    batch, rows, states = at_truth(likelihood, first(events, 4))
    with Calls() as calls:
        nll_of(batch, rows, states)
    reads = {"cpu", "numpy", "item", "tolist", "__bool__"}
    launched = list(takewhile(lambda name: name not in reads, calls.names))
    assert "linear" in launched
    assert set(calls.names[len(launched) :]) == {"cpu", "numpy"}


def fused_and_kernel(model, events):
    """Returns −log L of 300 states by each, in two pieces at least, and the fused sums."""
    fused = learned_likelihood(model, backend=partial(TorchBackend, fuses=True))
    values = []
    for likelihood in (learned_likelihood(model), fused):
        batch, rows, states = at_truth(likelihood, first(events, 60))
        values.append(nll_of(batch, rows.repeat(5), states.repeat(5, axis=0)))
    return *values, [backend for backend, _ in (*batch.hit, *batch.charge)]


@pytest.mark.trains
@pytest.mark.parametrize("compiler", ["eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_fused_sums_agree_with_the_kernel(model, events, compiler, monkeypatch):
    if compiler == "inductor" and not shutil.which("g++"):
        pytest.skip("torch needs g++ to compile for a CPU")
    compiled = partial(torch.compile, backend=compiler, fullgraph=True)
    monkeypatch.setattr(torch, "compile", lambda graph, **_: compiled(graph))
    ours, fused, backends = fused_and_kernel(model, events)
    assert all(backend.graph and not backend.graph.fault for backend in backends)
    np.testing.assert_allclose(fused, ours, rtol=1e-4, atol=0.01)


@pytest.mark.trains
def test_without_a_compiler_the_plain_sums_serve(model, events, monkeypatch):
    def broken(*_):
        raise OSError("no compiler")

    compiled = partial(torch.compile, backend=broken)
    monkeypatch.setattr(torch, "compile", lambda graph, **_: compiled(graph))
    ours, plain, backends = fused_and_kernel(model, events)
    assert not any(backend.fuses for backend in backends)
    np.testing.assert_allclose(plain, ours, rtol=1e-4, atol=0.01)


@pytest.mark.parametrize("nets", NETS)
def test_the_pass_compiles_into_one_graph(nets, store):
    training, batch = training_of(nets, store)
    whole = torch.compile(training.nets, fullgraph=True, backend="eager")
    torch.testing.assert_close(whole(batch), training.nets(batch))


@pytest.mark.parametrize("failing", ["fw_compiler", "bw_compiler"])
def test_the_plain_step_serves_where_a_pass_cannot_be_compiled(store, failing, monkeypatch):
    def broken(*_):
        raise OSError("no compiler")

    compilers = {"fw_compiler": nop, "bw_compiler": nop, failing: broken}
    compiled = partial(torch.compile, backend=aot_autograd(**compilers))
    monkeypatch.setattr(torch, "compile", lambda nets, **_: compiled(nets))
    losses = {}
    for is_compiled in (False, True):
        training, batch = training_of(next(iter(NETS)), store, compiled=is_compiled)
        losses[is_compiled] = torch.stack([training.step(batch) for _ in range(2)])
    torch.testing.assert_close(losses[True], losses[False])
    assert "not compiled" in training.model().metadata.notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("nets", NETS)
def test_compiled_steps_learn_as_plain_ones_do(nets, store):
    if not shutil.which("g++"):
        pytest.skip("torch needs g++ to compile for a CPU")
    losses = {}
    for compiled in (False, True):
        training, batch = training_of(nets, store, compiled=compiled)
        losses[compiled] = torch.stack([training.step(batch) for _ in range(3)])
    assert not training.graphs.fault
    np.testing.assert_allclose(losses[True], losses[False], rtol=1e-3)


@pytest.mark.parametrize("nets", NETS)
def test_mixed_precision_does_not_round_the_loss(nets, store):
    """bfloat16 itself would be off by up to 0.4%."""
    training, batch = training_of(nets, store)
    full = training.nets(batch).detach()
    training.nets.use_mixed_precision()
    half = training.nets(batch).detach()
    assert (half != full).any() and (half != half.bfloat16().float()).all()
    np.testing.assert_allclose(half, full, rtol=1.5e-3)


def test_a_sweep_s_trials_take_a_gpu_only_if_asked():
    assert changed(load_job(TINY), {}).train.gpus == 0
    assert changed(load_job(TINY), {"train.gpus": 0.25}).train.gpus == 0.25
