import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import ROOT, fit, tables_of

import rayfree
from rayfree import InputError
from rayfree.backends.kernel import CompiledBackend
from rayfree.methods.learned import learned_likelihood


def test_a_model_fits_stores_files_and_frames_alike(store, model_path, learned, tmp_path):
    model = rayfree.load_model(model_path)
    events = rayfree.open_events(store.path)
    expected = fit(learned, store.head(8))
    assert len(events) == sum(map(len, events)) == 80_000
    pd.testing.assert_frame_equal(model.fit(events.head(8)), expected)
    hits, sensors, _ = tables_of(store.head(8), store.detector)
    hits.to_csv(tmp_path / "hits.csv", index=False)
    sensors[::-1].to_csv(tmp_path / "sensors.csv", index=False)
    from_file = rayfree.open_events(tmp_path / "hits.csv", geometry=tmp_path / "sensors.csv")
    for given in (
        from_file,
        hits.sample(frac=1, random_state=0),
        events.select(range(8)).hits().set_index("event_id"),
    ):
        pd.testing.assert_frame_equal(
            model.fit(given)[["event_id", "x", "nll"]], expected[["event_id", "x", "nll"]]
        )
    assert events.head(8).truth().energy.tolist() == expected.true_energy.tolist()
    with pytest.raises(InputError, match="sensor 999 is not in the detector"):
        model.fit(hits.assign(sensor_id=999))
    with pytest.raises(InputError, match='Did you mean "effort"'):
        model.posterior(hits, efort=2)


def test_neither_ray_nor_torch_is_loaded_and_no_file_is_written(tmp_path):
    folder = ROOT / "tests/data/format-2"
    program = (
        f"import sys, rayfree; model = rayfree.load_model({str(folder / 'model')!r})\n"
        f"rows = model.posterior(rayfree.open_events({str(folder / 'events')!r}).head(2))\n"
        "print(len(rows), {'ray', 'torch', 'mlflow'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
        == "2 set()\n"
    )
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def loaded(model_path):
    return rayfree.load_model(model_path)


@pytest.fixture(scope="module")
def some(store):
    return rayfree.open_events(store.path).head(40)


@pytest.mark.parametrize(
    "convert",
    [
        lambda hits: {name: hits[name].to_numpy() for name in hits},
        lambda hits: hits.to_records(index=False),
        pa.Table.from_pandas,
    ],
)
def test_hits_in_any_form(loaded, some, convert):
    hits = some.head(3).hits()
    rows = loaded.fit(hits)
    pd.testing.assert_frame_equal(loaded.fit(convert(hits)), rows)
    assert rayfree.likelihood_of(convert(hits), 2, loaded).best["x"] == pytest.approx(rows.x[2])


@pytest.mark.parametrize("estimator", ["mle", "posterior"])
def test_no_hits_give_no_rows(loaded, some, estimator):
    hits = some.head(1).hits()
    rows = loaded.fit(hits[:0], estimator=estimator)
    assert rows.empty and list(rows) == list(loaded.fit(hits, estimator=estimator))


def test_a_frames_runs_keep_its_events_apart_and_pick_their_conditions(loaded, some):
    hits = some.head(2).hits()
    late = hits.assign(run=8, time=hits.time + 30 * (hits.sensor_id == hits.sensor_id[0]))
    conditions = {"run": [7, 8], "sensor_id": [hits.sensor_id[0]] * 2, "time_offset": [0, 30]}
    rows = loaded.fit(pd.concat([late, hits.assign(run=7)]), conditions=pd.DataFrame(conditions))
    assert rows[["run", "event_id"]].to_numpy().tolist() == [[7, 0], [7, 1], [8, 0], [8, 1]]
    np.testing.assert_allclose(rows.x, np.tile(loaded.fit(hits).x, 2), atol=1e-3)


def test_a_new_list_of_sensors_off_shares_the_machine_code(loaded, model, some, store, monkeypatch):
    expected = fit(learned_likelihood(model, store.detector.without([3, 5, 8])), store.head(3))
    loaded.fit(some.head(1))
    monkeypatch.setattr(CompiledBackend, "__init__", lambda *_: pytest.fail("it was built anew"))
    pd.testing.assert_frame_equal(loaded.fit(some.head(3), sensors_off=[3, 5, 8]), expected)


@pytest.fixture
def results(loaded, some, tmp_path, in_process):
    return rayfree.reconstruct(some, loaded, tmp_path / "fits", estimator="posterior")


def test_commands_take_objects_and_what_pandas_saved(loaded, some, results, tmp_path):
    rows = pd.read_parquet(results)
    pd.testing.assert_frame_equal(rows, loaded.posterior(some))
    rows.to_csv(tmp_path / "saved.csv")
    rows.to_parquet(tmp_path / "saved.parquet")
    tables = set()
    for given in (results, rows, tmp_path / "saved.csv", tmp_path / "saved.parquet"):
        page = rayfree.report({"mine": given}, tmp_path / "report.html").read_text()
        tables.add(page[page.index("<table") : page.index("</table>")])
    assert len(tables) == 1
    assert rayfree.info(rows)["vertex_error"] == rayfree.info(results)["vertex_error"]
    assert rayfree.info(loaded)["kind"] == "model" and rayfree.info(some)["events"] == 40
    pd.testing.assert_frame_equal(
        pd.read_parquet(rayfree.export(rows, tmp_path / "a.parquet")), rows
    )


@pytest.mark.parametrize("lost", ["part-0000001.parquet", "_about.json"])
def test_a_deleted_file_is_made_again_and_the_others_are_kept(loaded, some, results, lost):
    rows = pd.read_parquet(results)
    kept = (results / "part-0000000.parquet").read_bytes()  # it records how long it took
    (results / lost).unlink()
    rayfree.reconstruct(some, loaded, results, estimator="posterior")
    pd.testing.assert_frame_equal(pd.read_parquet(results), rows)
    assert (results / lost).exists() and (results / "part-0000000.parquet").read_bytes() == kept


def test_a_store_that_lost_a_part_or_whose_conditions_changed_is_not_kept(tmp_path, in_process):
    table = tmp_path / "runs.csv"
    table.write_text("sensor_id,efficiency\n0,0.5\n")
    options = {"events": 20, "set": {"simulate.conditions": table}}
    store = rayfree.simulate("quickstart", tmp_path / "events", **options)
    shutil.rmtree(store / "parts/00000")
    assert rayfree.info(rayfree.simulate("quickstart", store, **options))["events"] == 20
    table.write_text("sensor_id,efficiency\n0,0.7\n")
    with pytest.raises(InputError, match="other inputs"):
        rayfree.simulate("quickstart", store, **options)


def test_a_csv_keeps_text_as_text_and_numbers_as_numbers(results, tmp_path):
    rows = pd.read_parquet(results)[:5].assign(label=["=1+1", "+a", "-b", "@c", "d"], shift=-1.5)
    saved = pd.read_csv(rayfree.export(rows.assign(**{"=sum": 1}), tmp_path / "rows.csv"))
    assert saved.label.tolist() == ["'=1+1", "'+a", "'-b", "'@c", "d"]
    assert (saved["shift"] == -1.5).all() and "'=sum" in saved


def test_errors_name_arguments_in_python_and_flags_in_a_shell():
    error = InputError("a--b.csv: use --unit angle=deg, --hits true or --overwrite. See --out.")
    assert str(error) == (
        'a--b.csv: use `units={"angle": "deg"}`, `hits="true"` or `overwrite=True`. See `out`.'
    )
    assert "--unit angle=deg" in error.for_shell


def test_saved_results_may_have_a_total_but_no_text_among_their_numbers(tmp_path):
    saved = tmp_path / "saved.csv"
    lines = "event_id,status,n_hits,charge,nll,x,x_err\n1,OK,3,3,1.5,0.25,1\n"
    saved.write_text(lines + "Total,,3,3,1.5,0.25,1\n")
    rows = pd.read_parquet(rayfree.export(saved, tmp_path / "rows.parquet"))
    assert (rows.status.tolist(), rows.x.tolist()) == (["ok"], [0.25])
    saved.write_text(lines + "2,ok,3,3,1.5,about 2,1\n")
    with pytest.raises(rayfree.InputError, match=r"line 3.*about 2"):
        rayfree.report(saved, tmp_path / "report.html")
