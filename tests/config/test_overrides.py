"""What a user sets wins, and keeps its spelling."""

import pytest

from rayfree import InputError
from rayfree.config.loading import load_job

FILES = ["simulate=null", "detector={}", "inputs.files=hits.csv"]


def test_a_recipes_key_that_cannot_act_is_refused():
    with pytest.raises(InputError, match="needs the reference simulator"):
        load_job("quickstart", FILES)
    assert not load_job("quickstart", [*FILES, "test.exact=false"]).has_exact


@pytest.mark.parametrize(
    "line",
    [
        "seed = 5",
        "Seed=5  # mine",
        "seed 5",
        "train.epochs = 3",
        "sead = 5",
        "train",
        "estimator posterior",
    ],
)
def test_a_first_line_without_a_colon_is_no_title_if_it_is_a_setting(tmp_path, line):
    (tmp_path / "job.yaml").write_text(f"\n{line}\ntest: {{events: 5}}\n")
    with pytest.raises(InputError, match="line 2"):
        load_job(tmp_path / "job.yaml")


@pytest.mark.parametrize("line", ["Detector study", "Runs at E = 5 GeV", "Test 2 of the tank"])
def test_a_title_is_passed_over(tmp_path, line):
    (tmp_path / "job.yaml").write_text(f"{line}\nseed: 5\n")
    assert load_job(tmp_path / "job.yaml").seed == 5


@pytest.mark.parametrize(
    "override",
    ["Simulate.Light.kind-efficiency.D-Egg=2", "simulate.light.kind_efficiency={D-Egg: 2}"],
)
def test_a_users_name_keeps_its_spelling(override):
    assert load_job("quickstart", [override]).simulate.light.kind_efficiency == {"D-Egg": 2}


def test_a_users_name_may_have_a_dot_or_be_swept():
    assert load_job({"inputs": {"files": "a"}}, ["inputs.map.truth.x=VX"]).inputs.map == {
        "truth.x": "VX"
    }
    key = "simulate.light.kind_efficiency.HQE"
    assert list(load_job({"simulate": {}, "sweep": {"over": {key: [1, 2]}}}).sweep.over) == [key]
