import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import llvmlite.binding as llvm
import numpy as np
import pytest
from helpers import (
    KINDS,
    TINY,
    assert_same_sums,
    at_truth,
    everything,
    first,
    fit,
    local_model,
    local_store,
)

from rayfree.backends import machine_code
from rayfree.backends.kernel import CompiledBackend, Kernel
from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.likelihood.interface import nll_of
from rayfree.methods.learned import learned_likelihood
from rayfree.methods.ratios.nearness import Nearness

VARIANTS = {
    "all-sensor classifier": {
        "train.formulation": "all_sensor",
        "train.chargenet.loss": "classifier",
    },
    "kinds, odd shapes": {
        "detector.kinds": KINDS,
        "train.features.absolute": True,
        "train.hitnet": {"depth": 1, "width": 19},
        "train.chargenet": {"depth": 4, "width": 7, "loss": "classifier"},
    },
}


def test_kernel_equals_torch(model, learned, events):
    assert_same_sums(learned, learned_likelihood(model, backend=TorchBackend), first(events, 100))


@pytest.mark.parametrize("changes", VARIANTS.values(), ids=VARIANTS)
@pytest.mark.trains
def test_kernel_equals_torch_for_other_nets(changes, tmp_path):
    job = load_job(TINY, changes)
    store = local_store(job, tmp_path / "events")
    model = local_model(job, store, tmp_path / "model")
    likelihood = learned_likelihood(model)
    events = first(everything(store), 50)
    assert_same_sums(likelihood, learned_likelihood(model, backend=TorchBackend), events)
    bound, rows, states = at_truth(likelihood, events)
    step = 3e-3 * np.eye(9)[0]
    slope = (nll_of(bound, rows, states + step) - nll_of(bound, rows, states - step)) / 6e-3
    assert np.median(abs(slope - bound.derivatives(rows, states).gradient[:, 0])) < 0.02


def test_both_backends_give_the_same_fits(model, learned, events):
    compiled = fit(learned, first(events, 30))
    plain = fit(learned_likelihood(model, backend=TorchBackend), first(events, 30))
    assert (abs(compiled.nll - plain.nll) < 0.01).mean() >= 0.9
    assert abs(compiled.nll - plain.nll).max() < 1  # the rest are on a peak of much the same height
    assert np.median(abs(compiled.x - plain.x) / compiled.x_err) < 0.01


def test_mixed_precision_stays_close(model, learned, events):
    half = learned_likelihood(model, backend=partial(TorchBackend, mixed_precision=True))
    difference = nll_of(*at_truth(half, first(events, 20))) - nll_of(
        *at_truth(learned, first(events, 20))
    )
    assert 1e-4 < np.median(abs(difference)) < 2


def test_other_cpus_give_the_same_sums(model, learned, events):
    def wide_tiles(term):
        backend = CompiledBackend(term)
        backend.tile = 16
        return backend

    for backend in (partial(CompiledBackend, cpu=("generic", "")), wide_tiles):
        assert_same_sums(learned_likelihood(model, backend=backend), learned, first(events, 50))


@pytest.mark.parametrize(
    ("triple", "cpu"),
    [("aarch64-linux-gnu", "neoverse-n1"), ("x86_64-linux-gnu", "skylake-avx512")],
)
def test_kernel_compiles_for_arm_and_avx512(learned, triple, cpu):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu)
    except RuntimeError:
        pytest.skip(f"this build of llvmlite has no {triple} target")
    code = machine_code.optimised_object(
        Kernel(learned.parts["hit"][0].backend.term, 4, True).source, machine
    )
    # ELF's e_machine.
    assert int.from_bytes(code[18:20], "little") == (183 if "aarch64" in triple else 62)


def test_a_second_process_compiles_nothing(model_path, store):
    program = (
        f"import rayfree; print(rayfree.likelihood_of({str(store.path)!r}, 3, "
        f"{str(model_path)!r}).best)"
    )
    runs = [
        subprocess.run(
            [sys.executable, "-c", program],
            env=os.environ | {"NUMBA_DEBUG_CACHE": "1"},
            capture_output=True,
            text=True,
            check=True,
        )
        for _ in range(2)
    ]
    assert "data loaded" in runs[1].stdout and "data saved" not in runs[1].stdout


def test_kernels_are_cached_and_an_unwritable_cache_is_survived(tmp_path):
    program = (
        "from rayfree.backends import machine_code as m; import sys\n"
        "if sys.argv[1:]: m.optimised_object = None\n"
        "m.load('define void @f(i64 %n) { ret void }', 'f', 0, m.host())(0); print('ran')"
    )
    (tmp_path / "file").touch()
    for cache, arguments in (
        (tmp_path, []),
        (tmp_path, ["no compiler"]),
        (tmp_path / "file/below", []),
    ):
        environment = os.environ | {"RAYFREE_CACHE": str(cache)}
        assert (
            subprocess.check_output([sys.executable, "-c", program, *arguments], env=environment)
            == b"ran\n"
        )


def test_nearness_is_the_mean_inverse_square_along_the_track(model, detector, events):
    features = model.metadata.features.model_copy(update={"softening": 1e-3})
    states = model.metadata.hypothesis.states(first(events, 50).truth)
    share = np.linspace(0, 1, 2001)[:, None, None]
    points = states[:, :3] + share * (model.metadata.hypothesis.far_ends(states) - states[:, :3])
    sums = (1 / ((points[:, :, None] - detector.position) ** 2).sum(axis=3)).sum(axis=2)
    found = np.exp(Nearness(features, replace(detector)).extend(states)[:, -2:])
    np.testing.assert_allclose(found, np.column_stack([sums[0], sums.mean(axis=0)]), rtol=0.02)
