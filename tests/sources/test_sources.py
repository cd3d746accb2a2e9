"""A user's source serves everywhere with no other edit, and sources add up."""

import numpy as np
import pytest
from helpers import ROOT, assert_same_sums, first, fit, local_model, local_store

import rayfree
from rayfree import InputError
from rayfree.backends.torch_backend import TorchBackend
from rayfree.config.loading import load_job
from rayfree.methods.learned import learned_likelihood
from rayfree.parameters.hypothesis import Hypothesis
from rayfree.simulators.generator import Generator
from rayfree.sources.view import Scales, View

FLASHER = "rayfree_flasher:Flasher"


@pytest.fixture(scope="module", autouse=True)
def example_on_the_path():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "examples/plugin")
        yield


@pytest.fixture(scope="module")
def flasher(tmp_path_factory):
    """The folder of a briefly trained model, the model, and fresh events."""
    folder = tmp_path_factory.mktemp("flasher")
    changes = {"hypothesis.source": FLASHER, "simulate.simulator": "rayfree_flasher:FlasherLight"}
    changes |= {"simulate.events": 8000, "train.epochs": 1, "train.steps_per_epoch": 900}
    job = load_job(ROOT / "examples/plugin/flasher.yaml", changes | {"train.proposal_steps": 150})
    store = local_store(job, folder / "events")
    model = local_model(job, store, folder / "model")
    generator = Generator(job.simulate, store.detector, job.hypothesis)
    return folder, model, generator.generate(150, np.random.default_rng(1))[0]


@pytest.mark.trains
def test_its_own_parameter_is_fitted_with_intervals_that_hold(flasher):
    _, model, events = flasher
    rows = fit(learned_likelihood(model), events, estimator="posterior")
    assert np.corrcoef(rows.width, rows.true_width)[0, 1] > 0.9
    assert rows.true_width.between(rows.width_q05, rows.width_q95).mean() > 0.8
    assert "azimuth" not in rows and "inelasticity" not in rows


@pytest.mark.trains
def test_it_runs_in_the_kernel_in_torch_and_in_the_amortised_net(flasher):
    _, model, events = flasher
    likelihood = learned_likelihood(model)
    assert_same_sums(likelihood, learned_likelihood(model, backend=TorchBackend), first(events, 20))
    rows = fit(likelihood, events, estimator="fast", goodness=False)
    assert np.corrcoef(rows.width, rows.true_width)[0, 1] > 0.6


@pytest.mark.trains
def test_it_is_displayed(flasher):
    folder = flasher[0]
    figure = rayfree.display(folder / "events", 3, model=folder / "model")
    assert {"truth", "fit"} <= {line.get_label() for line in figure.axes[0].lines}


def test_a_sum_has_the_parameters_and_the_light_of_each_part():
    both = Hypothesis(source=["cascade_with_track", FLASHER])
    assert both.parameters[-2:] == ("inelasticity", "width")
    assert both.light_source.emitters() == ("cascade", "track", "light")
    values = dict.fromkeys(both.parameters, 0.5) | {"energy": 3.0, "width": 20.0}

    def rough_law(hypothesis, emitter):
        particle = hypothesis.particle_at(hypothesis.states(values))
        view = View(np, particle, [4.0, 2.0, 1.0], Scales(0.23, 0.1))
        return hypothesis.light_source.light(emitter, view).log_rough

    assert rough_law(both, "track") == rough_law(Hypothesis(), "track")
    assert rough_law(both, "light") == rough_law(Hypothesis(source=FLASHER), "light")


@pytest.mark.parametrize(
    ("hypothesis", "cause"),
    [
        ({"source": "pointt"}, 'Did you mean "point"'),
        ({"source": ["point", "cascade_with_track"]}, 'an emitter called "cascade"'),
        ({"source": FLASHER, "source_options": {"colour": 1}}, "colour is not a setting"),
    ],
)
def test_a_source_that_cannot_be_is_named(hypothesis, cause):
    with pytest.raises(InputError, match=cause):
        load_job({"hypothesis": hypothesis})
