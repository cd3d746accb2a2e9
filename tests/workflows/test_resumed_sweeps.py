"""Sweeps that are stopped, and then run again."""

import json
import signal
from types import SimpleNamespace

import pandas as pd
import pytest
from clusters import running
from helpers import TINY, command, wait_for

pytestmark = pytest.mark.ray


def records_in(out):
    records = [json.loads(file.read_text()) for file in out.glob("trials/[!.]*.json")]
    return sorted(records, key=lambda record: record["started"])


@pytest.mark.slow
def test_optunas_running_trial_goes_on_with_its_values_its_number_and_its_epochs(tmp_path):
    out = tmp_path / "out"
    rates = {"distribution": "log_uniform", "low": 1e-3, "high": 1e-2}
    sweep = {"over": {"train.learning_rate": rates}, "trials": 3, "concurrent": 1, "seeds": 1}
    train = TINY["train"] | {"epochs": 8, "patience": 8, "steps_per_epoch": 300}
    job = json.dumps({**TINY, "train": train | {"calibration_events": 0}, "sweep": sweep})

    def second_has_begun():
        records = records_in(out)
        return len(records) == 2 and records[1]["history"]

    with running("sweep", job, "--out", out) as process:
        wait_for(second_has_begun, 300)
        process.send_signal(signal.SIGINT)
        process.wait(120)
    ended, broken = records_in(out)
    assert broken["status"] == "running" and len(broken["history"]) < 8

    done = command("sweep", job, "--out", out)
    assert done.returncode == 0, done.stderr
    kept, resumed, new = records_in(out)
    assert kept == ended and resumed["changes"] == broken["changes"] != new["changes"]
    # An epoch's row has its speed, which no second training would repeat.
    assert resumed["history"][0] == broken["history"][0] and len(resumed["history"]) == 8
    trials = pd.read_csv(out / "trials.csv")
    assert trials.status.tolist() == ["finished"] * 3
    assert trials.learning_rate[1] == pytest.approx(broken["changes"]["train.learning_rate"])


@pytest.mark.parametrize(("earlier_trials", "verdict"), [(0, "CONTINUE"), (2, "STOP")])
def test_early_stopping_knows_the_trials_of_an_earlier_run(ray_session, earlier_trials, verdict):
    from rayfree.engine.ray_tune import _Stopper
    from rayfree.engine.trial import objective_of_epoch

    good = {"history": [{"epoch": 1, "contrast_loss": 0.1}]}
    stopper = _Stopper([good] * earlier_trials, epochs=4)
    stopper.set_search_properties("objective", "min")
    weak = SimpleNamespace(trial_id="weak")
    stopper.on_trial_add(None, weak)
    result = {"epoch": 1, "objective": objective_of_epoch({"contrast_loss": 0.5})}
    assert stopper.on_trial_result(None, weak, result) == verdict
