"""What a user sets wins, and keeps its spelling."""

import pytest

from rayfree import InputError
from rayfree.config.loading import load_job

FILES = ["simulate=null", "detector={}", "inputs.files=hits.csv"]


@pytest.mark.parametrize(
    ("recipe", "overrides"),
    [
        ("quickstart", FILES),
        (
            "quickstart",
            [
                "simulate.tank={}",
                "simulate.source.energy=[0.001, 0.002]",
                "hypothesis.parameters=[x, y, z, t, azimuth, zenith, energy]",
            ],
        ),
        ("geometry", ["train.formulation=all_sensor"]),
        ("geometry", ["train.shuffle=delays"]),
        ("geometry", ["train.chargenet.loss=classifier"]),
        ("sunflower", ["simulate.events=3000"]),
        ("sunflower", FILES),
    ],
)
def test_a_recipes_own_key_yields(recipe, overrides):
    job = load_job(recipe, overrides)
    assert job.has_exact == job.test.exact
    assert job.train.method == job.train.calibration_events == "auto"


def test_a_key_that_the_user_sets_does_not_yield():
    assert load_job("geometry", ["train.epochs=2"]).train.method == "rates"
    with pytest.raises(InputError, match="needs the reference simulator"):
        load_job("quickstart", [*FILES, "test.exact=true"])


@pytest.mark.parametrize(
    "line", ["seed = 5", "Seed=5  # mine", "seed 5", "train.epochs = 3", "sead = 5", "train"]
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
