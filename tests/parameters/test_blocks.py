import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rayfree.parameters.blocks import Samples
from rayfree.parameters.hypothesis import Classes, Hypothesis
from rayfree.parameters.state import State
from rayfree.readers.truth import STANDARD

RICH = Hypothesis(
    parameters=(*STANDARD, "haze"),
    classes=Classes(column="pid", names=("e", "mu"), values=(11, 13)),
)
POINT = dict(zip(RICH.truth_names, (1, 2, 3, 4, 0, np.pi / 2, np.e, 0.25, 7, 1), strict=True))


def test_the_blocks_fill_the_state_and_its_view_names_them():
    state = State(RICH.states(POINT)[0])
    assert [type(block).__name__ for block in RICH.blocks[:3]] == ["Position", "Time", "Direction"]
    assert (state.vertex.tolist(), state.time, state.log_energy) == ([1, 2, 3], 4, 1)
    np.testing.assert_allclose(state.direction, [-1, 0, 0], atol=1e-15)
    assert state.scalars.tolist() == [0.25, 7, 1]


@given(st.sampled_from(RICH.parameters), st.floats(0.1, 0.9))
def test_setting_one_parameter_leaves_the_others(name, value):
    states = RICH.states(POINT | {"azimuth": 1})
    before = RICH.values(states.copy())
    RICH.put(states, name, value)
    assert {n: v[0] for n, v in RICH.values(states).items()} == pytest.approx(
        {n: v[0] for n, v in before.items()} | {name: value}
    )


def test_a_residual_in_azimuth_takes_the_short_way():
    assert RICH.block("azimuth").residual("azimuth", 0.1, 2 * np.pi - 0.1) == pytest.approx(0.2)


def test_a_far_mode_does_not_pull_the_robust_centre():
    states = RICH.states(POINT | {"x": np.array([-0.1, 0, 0.1, 100])})
    assert RICH.block("x").centre(Samples(states, np.full(4, 0.25), np.array([0, 4])), robust=True)[
        "x"
    ] == pytest.approx(0, abs=0.5)


def test_classes_are_known_by_value_or_by_name():
    np.testing.assert_equal(RICH.classes.numbers(np.array([13, 11, 22])), [1, 0, np.nan])
    np.testing.assert_equal(RICH.classes.numbers(np.array(["MU", "tau"])), [1, np.nan])
