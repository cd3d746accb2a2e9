"""A detector that changes from run to run."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import (
    SPHERE,
    figures_shown,
    first,
    fit,
    local_model,
    local_store,
    median_errors,
    store_of,
)

import rayfree
from rayfree.config.loading import load_job
from rayfree.errors import InputError
from rayfree.methods.learned import learned_likelihood
from rayfree.readers.conditions import read_conditions
from rayfree.simulators.generator import Generator

pytestmark = pytest.mark.usefixtures("in_process")
TABLE = """run,sensor_id,on,x,time_offset,efficiency,noise_rate
7,3,0,,,,
7,4,,,2.5,0.75,
12,4,1,0.5,,,800
"""


def written(tmp_path, content, encoding="utf-8"):
    (tmp_path / "runs.csv").write_bytes(content.encode(encoding))
    return tmp_path / "runs.csv"


def simulated(table, count, detector, tmp_path):
    table.to_csv(tmp_path / "true.csv", index=False)
    job = load_job(SPHERE, {"simulate.conditions": str(tmp_path / "true.csv")})
    events = Generator(job.simulate, detector, job.hypothesis).generate(
        count, np.random.default_rng(0)
    )[0]
    return events.take(np.random.default_rng(1).permutation(count))


@pytest.fixture
def line():
    return load_job({"detector": {"layout": "line", "count": 6, "spacing": 0.9}}).build_detector()


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (TABLE, "utf-8"),
        (TABLE.upper().replace("\n", "\r\n\r\n"), "utf-8-sig"),
        ("Runs of März\n" + TABLE.replace(",", ";").replace(".", ","), "cp1252"),
        (TABLE.replace(",", "\t").replace("time_offset", "Time Offset"), "utf-16"),
    ],
)
def test_a_table_as_people_save_it(line, tmp_path, content, encoding):
    conditions = read_conditions(written(tmp_path, content, encoding), line)
    early, late = map(conditions.detector, conditions.runs_of({"run": np.array([7.0, 12.0])}, 2))
    assert (early.on[3], early.time_offset[4], early.efficiency[4], early.position[4, 0]) == (
        False,
        2.5,
        0.75,
        1.35,
    )
    assert (late.on.all(), late.time_offset[4], late.noise_rate[4], late.position[4, 0]) == (
        True,
        0,
        800,
        0.5,
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("efficiency", "eficiency", 'Did you mean "efficiency"'),
        ("7,3,", "7,4,", "line 3: sensor 4 is there a second time"),
        ("7,3,", "7,33,", "sensor 33 is not in"),
        ("0.75", "-1", "negative efficiency"),
        ("0.75", "100", "efficiency"),
        ("0.5,", "135,", "position in m and not a shift"),
        ("2.5", "late", 'time_offset is "late"'),
    ],
)
def test_a_wrong_table_is_refused_by_cause(line, tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_conditions(written(tmp_path, TABLE.replace(old, new)), line)


def test_a_column_of_remarks_is_passed_over(line, tmp_path):
    conditions = read_conditions(
        written(tmp_path, "sensor_id,Remarks,efficiency\n4,cracked glass,0.5\n"), line
    )
    assert conditions.detector(0).efficiency[4] == 0.5


def test_periods_hold_from_their_start(line, tmp_path):
    conditions = read_conditions(written(tmp_path, TABLE.replace("run", "start")), line, "mjd")
    assert conditions.runs_of({"mjd": np.array([7, 11.9, 12, 99])}, 4).tolist() == [0, 0, 1, 1]
    with pytest.raises(InputError, match=r"nothing for the time 6\.5"):
        conditions.runs_of({"mjd": np.array([6.5])}, 1)


def test_each_event_is_fitted_in_its_own_run(model_path, learned, events, detector, tmp_path):
    rng = np.random.default_rng(0)
    tables = []
    for run in (3, 5, 9):
        lean = detector.position[:, 0] / 10 * (run - 5.5)
        changes = {
            "on": (rng.random(162) > 0.1) * 1,
            "time_offset": 4 * lean,
            "efficiency": np.exp(lean / 5),
        }
        tables.append(
            pd.DataFrame(
                {
                    "run": run,
                    "sensor_id": detector.ids,
                    "z": detector.position[:, 2] + 0.6,
                    **changes,
                }
            )
        )
    store = store_of(
        simulated(pd.concat(tables), 300, detector, tmp_path), detector, tmp_path / "events"
    )
    told = {"reconstruct.conditions": str(tmp_path / "true.csv")}
    rows = pd.read_parquet(
        rayfree.reconstruct(store.path, model_path, tmp_path / "fits", estimator="mle", set=told)
    )
    usual = median_errors(fit(learned, first(events, 300)))
    assert rows.event_id.tolist() == store.head(300).event_id.tolist()
    assert (
        median_errors(rows)[0] < 1.2 * usual[0]
        and median_errors(fit(learned, store.head(300)))[0] > 1.5 * usual[0]
    )
    alone = rayfree.likelihood_of(store.path, rows.event_id[7], model_path, set=told)
    assert alone.best["x"] == pytest.approx(rows.x[7], abs=1e-6)
    pd.concat(tables[:2]).to_csv(tmp_path / "true.csv", index=False)
    with pytest.raises(InputError, match="has no run 9"):
        rayfree.reconstruct(store.path, model_path, tmp_path / "none", set=told)
    with pytest.raises(InputError, match='needs the column "period", and the events carry run'):
        rayfree.reconstruct(
            store.path,
            model_path,
            tmp_path / "none",
            set=told | {"reconstruct.run_column": "period"},
        )
    assert not list(tmp_path.glob("none*"))


def test_a_model_refuses_conditions_that_it_cannot_follow(model_path, store, detector, tmp_path):
    told = {"reconstruct.conditions": str(written(tmp_path, "sensor_id,noise_rate\n4,900\n"))}
    with pytest.raises(InputError, match="noise rates, which this model cannot follow"):
        rayfree.reconstruct(store.path, model_path, tmp_path / "out", set=told)
    job = load_job(
        {
            "simulate": {"events": 300},
            "train": {"formulation": "all_sensor", "epochs": 1, "steps_per_epoch": 2},
        }
    )
    events = local_store(job, tmp_path / "events").head(300)
    model = local_model(
        job, store_of(events, detector.without([1]), tmp_path / "less"), tmp_path / "model"
    )
    with pytest.raises(InputError, match="other sensors are switched off"):
        learned_likelihood(model, detector.without([2]))
    with pytest.raises(InputError, match="several particles cannot be added up"):
        fit(learned_likelihood(model), events, estimator="particles")
    with pytest.raises(InputError, match="not portable: its nets are for all sensors"):
        rayfree.forecast(tmp_path / "model")


def test_calibrate_recovers_offsets_and_efficiencies_without_the_truth(
    model_path, detector, tmp_path
):
    rng = np.random.default_rng(0)
    true = pd.DataFrame(
        {
            "sensor_id": detector.ids,
            "time_offset": rng.normal(0, 3, 162),
            "efficiency": rng.uniform(0.8, 1.2, 162),
        }
    )
    store = store_of(
        replace(simulated(true, 1500, detector, tmp_path), truth={}), detector, tmp_path / "events"
    )
    found = rayfree.calibrate(store.path, model_path, tmp_path / "found.csv")
    assert (found.time_offset - true.time_offset).std() < 0.7 and np.log(
        found.efficiency / true.efficiency
    ).std() < 0.05
    assert ((found.time_offset - true.time_offset) / found.time_offset_err).std() < 1.6
    again = read_conditions(tmp_path / "found.csv", detector).detector(0)
    np.testing.assert_allclose(again.time_offset, found.time_offset)
    with pytest.raises(InputError, match="exists already"):
        rayfree.calibrate(store.path, model_path, tmp_path / "found.csv")
    with pytest.raises(InputError, match="100 events or more in each run, and has 20"):
        rayfree.calibrate(store.path, model_path, tmp_path / "few.csv", limit=20)


def test_a_report_weighs_events_and_plots_against_any_column(
    model_path, events, detector, tmp_path
):
    some = first(events, 120)
    bright = some.n_hits > np.median(some.n_hits)
    store = store_of(replace(some, columns={"weight": bright * 2.0}), detector, tmp_path / "events")
    data = store_of(replace(first(events, 20), truth={}), detector, tmp_path / "data")
    paths = [
        rayfree.reconstruct(s.path, model_path, tmp_path / f"{s.path.name}-fits")
        for s in (store, data)
    ]
    page = rayfree.report(
        paths, tmp_path / "report.html", weights="weight", against=["n_hits", "true_z"]
    )
    rows = pd.read_parquet(paths[0])[bright]
    expected = np.quantile(abs(rows.t - rows.true_t), 0.5, method="inverted_cdf")
    assert all(
        text in page.read_text()
        for text in (f"<td>{expected:.3g}</td>", "against n_hits", "Goodness of fit")
    )
    assert len(figures_shown(page, tmp_path)) >= 7
    with pytest.raises(InputError, match='Did you mean "weight"'):
        rayfree.report(paths, tmp_path / "report.html", weights="wieght")
