"""A data set of many files, some of them broken, fitted whole or in shards."""

import json
import os
import re
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from importlib.metadata import packages_distributions
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, command, first, fit, tables_of, write_runs
from hypothesis import given
from hypothesis import strategies as st
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import rayfree
from rayfree.engine.cores import cores
from rayfree.io.data_set import output_name
from rayfree.methods.learned import learned_likelihood
from rayfree.model.folder import Model
from rayfree.readers.file_lists import Shard

MODEL = ROOT / "tests/data/format-4/model"
PROVENANCE = "rayfree_provenance"


@pytest.fixture(autouse=True)
def four_files(events, detector, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_runs(tmp_path / "data", events, detector, files=4, each=5)


def run(files="data/*", model=MODEL, out="fits", workers=1, **options):
    options = {"geometry": "sensors.csv", "estimator": "mle"} | options
    return rayfree.reconstruct(files, model, out, per_file=True, workers=workers, **options)


def stamps(folder):
    return {file.name: file.stat().st_mtime_ns for file in folder.rglob("*.parquet")}


def redone_by(folder, **options):
    before = stamps(folder)
    run(**options)
    return sorted(name for name, stamp in stamps(folder).items() if before.get(name) != stamp)


def test_each_file_has_its_own_output_with_the_fits_of_its_events(events):
    rows = pd.read_parquet(run())
    expected = fit(learned_likelihood(Model.load(MODEL)), first(events, 20))
    assert rows.event_id.tolist() == list(range(20))
    np.testing.assert_allclose(rows.nll, expected.nll, atol=1e-3)
    assert pd.read_parquet("fits/run2.csv.parquet").event_id.tolist() == list(range(10, 15))


def test_only_what_is_new_changed_or_made_otherwise_is_done_again(tmp_path):
    folder = run()
    assert redone_by(folder) == []
    table = pd.read_csv("data/run1.csv")
    table[table.event_id > 5].to_csv("data/run1.csv", index=False)
    table.to_csv("data/run9.csv", index=False)
    (folder / "run3.csv.parquet").write_bytes(b"PAR1")
    assert redone_by(folder) == ["run1.csv.parquet", "run3.csv.parquet", "run9.csv.parquet"]
    assert len(redone_by(folder, fix={"z": 0})) == 5
    assert len(redone_by(folder, fix={"z": 0}, model=ROOT / "tests/data/format-1/model")) == 5


def test_a_broken_file_is_recorded_and_the_rest_go_on(tmp_path, events, detector):
    late = tables_of(events.take(np.arange(20, 25)), detector)[0]
    (tmp_path / "data/late.parquet").write_bytes(late.to_parquet()[:-200])
    (tmp_path / "data/empty.csv").touch()
    arguments = ["reconstruct", "data/*", "--model", MODEL, "--out", "fits", "--per-file"]
    done = command(*arguments, "--geometry", "sensors.csv", "--workers", 1, "--estimator", "mle")
    assert done.returncode == 4 and "Traceback" not in done.stderr
    assert "late.parquet" in done.stderr and "core hours" in done.stdout
    summary = rayfree.info("fits")
    assert (summary["files_done"], summary["files_failed"], summary["events"]) == (4, 2, 20)
    assert len(pd.read_parquet("fits")) == 20

    late.to_parquet("data/late.parquet")
    assert redone_by(tmp_path / "fits") == ["late.parquet"]
    assert list(rayfree.info("fits")["failed"]) == [str(tmp_path / "data/empty.csv")]


def test_shards_together_give_the_whole_and_leave_nothing_behind(tmp_path):
    whole = pd.read_parquet(run(out="whole"))
    counts = [len(stamps(run(shard=f"{number}/3"))) for number in range(3)]
    assert counts[0] < counts[-1] == 4
    pd.testing.assert_frame_equal(pd.read_parquet("fits"), whole)
    assert not list(tmp_path.rglob(".*")) and not list(tmp_path.rglob("*.log"))


@pytest.mark.usefixtures("ray_session")
def test_workers_give_the_same_data_set():
    alone = pd.read_parquet(run(out="alone"))
    pd.testing.assert_frame_equal(pd.read_parquet(run(workers=2)), alone)


def test_folders_are_mirrored_and_a_list_names_the_same_files(tmp_path):
    for year, name in (("2025", "run0.csv"), ("2026", "run1.csv")):
        (tmp_path / "data" / year).mkdir()
        (tmp_path / "data" / name).rename(tmp_path / "data" / year / "run.csv")
    folder = run("data/*/run.csv")
    assert len(pd.read_parquet(folder / "2026/run.csv.parquet")) == 5
    text = "# good runs\r\ndata/2025/run.csv\r\n\r\n data/2026/run.csv \r\n"
    (tmp_path / "files.txt").write_bytes(text.encode("utf-16"))
    assert redone_by(folder, files="@files.txt") == []
    assert rayfree.info(folder)["files_done"] == 2


def test_every_export_says_what_made_it(tmp_path):
    folder = run()
    for name in ("all.parquet", "all.h5", "all.csv", "all.db"):
        rayfree.export(folder, name)
    with h5py.File("all.h5") as file, closing(sqlite3.connect("all.db")) as database:
        texts = [
            pq.read_schema("all.parquet").metadata[PROVENANCE.encode()],
            file["rayfree"].attrs[PROVENANCE],
            (tmp_path / "all.csv.provenance.json").read_text(),
            database.execute(f"SELECT provenance FROM {PROVENANCE}").fetchone()[0],
        ]
    for records in map(json.loads, texts):
        assert [one["input"] for one in records] == sorted(map(str, tmp_path.glob("data/*")))
        assert {one["model"] for one in records} == {rayfree.info(MODEL)["fingerprint"]}
        assert records[0]["release"] == rayfree.__version__
        assert records[0]["settings"]["estimator"] == "mle"
        assert pd.Timestamp.now("UTC") - pd.Timestamp(records[0]["made"]) < pd.Timedelta("1h")
    assert rayfree.info(MODEL)["fingerprint"] in (MODEL / "model.json").read_text()
    assert len(pd.read_csv("all.csv")) == 20
    assert "Goodness" in rayfree.report(folder, "report.html").read_text()


def packages_imported_by(files):
    """Returns the distributions that these files import at their top."""
    source = "\n".join(Path(file).read_text() for file in files)
    names = set(re.findall(r"(?m)^(?:import|from) (\w+)", source)) - {"rayfree"}
    providers = packages_distributions()
    return {canonicalize_name(providers[name][0]) for name in names - sys.stdlib_module_names}


def test_one_core_needs_only_what_the_small_install_brings(tmp_path):
    program = f"""import sys, rayfree
rayfree.reconstruct("data/*", {str(MODEL)!r}, "fits", shard="0/1", geometry="sensors.csv")
assert not {{"ray", "torch", "mlflow", "matplotlib"}} & set(sys.modules)
for name, module in sys.modules.items():
    if name.startswith("rayfree."):
        print(module.__file__)"""
    environment = os.environ | {"SLURM_CPUS_PER_TASK": "1"}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
    assert done.returncode == 0 and len(stamps(tmp_path / "fits")) == 4
    small = tomllib.loads((ROOT / "small/pyproject.toml").read_text())["project"]
    brought = {Requirement(line).name for line in small["dependencies"]}
    brought.add("pydantic-core")  # pydantic pins it
    assert {"numpy"} < packages_imported_by(done.stdout.decode().splitlines()) <= brought


def test_the_scheduler_limits_the_cores(monkeypatch):
    monkeypatch.setenv("PYTHON_CPU_COUNT", "1")
    assert cores() == 1


@pytest.mark.parametrize("shard", ["3", "4/3", "0/0", "-1/2", "a/b"])
def test_a_shard_that_cannot_be_is_refused(shard, tmp_path):
    with pytest.raises(rayfree.InputError, match="I/N"):
        run(shard=shard)
    assert not (tmp_path / "fits").exists()


def test_a_folder_of_other_things_is_left_alone():
    with pytest.raises(rayfree.InputError, match="left alone"):
        run("data/run0.csv", out=MODEL.parent)


def test_a_file_is_fitted_once_by_whatever_way_it_is_reached(tmp_path):
    folder = run()
    (tmp_path / "link").symlink_to(tmp_path / "data")
    assert redone_by(folder, files="link/*") == []
    assert redone_by(folder, files=["data/*", "link/*"]) == []
    (tmp_path / "data").rename(tmp_path / "moved")
    assert redone_by(folder, files="moved/*") == []
    pd.read_csv("moved/run1.csv").query("event_id > 5").to_csv("moved/run1.csv", index=False)
    assert redone_by(folder, files="moved/*") == ["run1.csv.parquet"]
    assert len(pd.read_parquet(folder)) == 19


def test_a_new_file_under_an_old_name_loses_no_event(tmp_path):
    (tmp_path / "data/run3.csv").rename(tmp_path / "later.csv")
    run()
    (tmp_path / "data/run0.csv").rename(tmp_path / "data/run7.csv")
    (tmp_path / "later.csv").rename(tmp_path / "data/run0.csv")
    assert sorted(pd.read_parquet(run()).event_id) == list(range(20))


def test_shards_that_see_one_folder_under_several_names_give_the_whole(tmp_path):
    for number in range(3):
        (tmp_path / f"view{number}").symlink_to(tmp_path / "data")
        run(f"view{number}/*", shard=f"{number}/3")
    assert sorted(pd.read_parquet("fits").event_id) == list(range(20))


def test_a_file_of_the_same_size_and_time_is_told_by_its_content(tmp_path):
    folder = run()
    file = tmp_path / "data/run1.csv"
    before = file.stat()
    file.write_text(file.read_text().replace("\n5,", "\n4,"))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size and redone_by(folder) == ["run1.csv.parquet"]


@pytest.mark.parametrize(("odd", "value"), [(0, "x"), (3, "x"), (3, 0.5)])
def test_a_column_of_several_types_leaves_one_table(odd, value):
    values = [value if number == odd else number for number in range(4)]
    for number, tag in enumerate(values):
        file = f"data/run{number}.csv"
        pd.read_csv(file).assign(tag=tag).to_csv(file, index=False)
        run(file, carry="tag")
    found = pd.read_parquet("fits").tag[::5].tolist()
    assert found == (list(map(str, values)) if value == "x" else values)
    assert len(pd.read_csv(rayfree.export("fits", "all.csv"))) == 20


def test_exclusions_are_checked_against_all_files():
    pd.read_csv("data/run1.csv").eval("event_id = event_id - 5").to_csv(
        "data/run1.csv", index=False
    )
    for event, cause in {2: "ambiguous", 77: "none of the events"}.items():
        with pytest.raises(rayfree.InputError, match=cause):
            run(set={"reconstruct.exclusions": {"event_id": [event], "sensor_id": [3]}})
    whole = pd.read_parquet(run(out="whole"))
    lit = pd.read_csv("data/run1.csv").query("event_id == 2").sensor_id.iloc[0]
    table = {"source_event_id": [2], "source_file": ["run1.csv"], "sensor_id": [int(lit)]}
    rows = pd.read_parquet(run(set={"reconstruct.exclusions": table}))
    assert np.flatnonzero(rows.nll != whole.nll).tolist() == [7]


def test_a_file_in_another_unit_fails_by_itself():
    pd.read_csv("data/run2.csv").eval("time = time / 1000").to_csv("data/run2.csv", index=False)
    ((file, cause),) = rayfree.info(run())["failed"].items()
    assert file.endswith("run2.csv") and "should be in ns" in cause


class TestProperties:
    @pytest.fixture
    def four_files(self):
        """These need none."""

    @given(st.text("ab_.=%/", min_size=1), st.integers(1, 20))
    def test_one_shard_has_each_file_and_pandas_sees_its_output(self, name, count):
        output = output_name(f"/data/{name}", "/data")
        assert sum(Shard(number, count).has(f"/data/{name}") for number in range(count)) == 1
        assert "=" not in output and "/_" not in f"/{output}"
