"""How rayfree behaves on a node that it shares: its home, its priority, and its tracking."""

import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
from helpers import ROOT, command, mlflow_runs
from upath import UPath

from rayfree import InputError
from rayfree.compiled import cache_folder
from rayfree.data.store import EventStore
from rayfree.engine import start
from rayfree.engine.tracking import tracked

RELEASED = ROOT / "tests/data/format-4"


@pytest.fixture
def homeless(tmp_path):
    """An environment whose home not even root can write to, since it lies below a file."""
    (tmp_path / "file").touch()
    (tmp_path / "tmp").mkdir()
    dropped = ("XDG_", "MPLCONFIGDIR", "RAYFREE_CACHE")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    return kept | {"HOME": str(tmp_path / "file/home"), "TMPDIR": str(tmp_path / "tmp")}


def test_without_a_writable_cache_a_passing_one_serves_and_is_removed(homeless, tmp_path):
    program = "from rayfree.compiled import cache_folder as f; (f() / 'code').touch(); print(f())"
    done = subprocess.run([sys.executable, "-c", program], env=homeless, capture_output=True)
    assert done.stdout.decode().startswith(str(tmp_path / "tmp")), done.stderr
    assert not list((tmp_path / "tmp").iterdir())


def test_chains_and_their_plot_need_no_writable_home(homeless, tmp_path):
    event = EventStore(RELEASED / "events").head(1).event_id[0]
    arguments = ["--event", event, "--model", RELEASED / "model", "--samples", 1000]
    environment = homeless | {"RAYFREE_CACHE": str(cache_folder())}
    out = tmp_path / "chains.nc"
    done = command("sample", RELEASED / "events", *arguments, "--out", out, env=environment)
    assert done.returncode == 0 and out.exists(), done.stderr
    assert not list((tmp_path / "tmp").iterdir())


def test_workers_have_the_priority_of_the_command(ray_session):
    ray = ray_session.ray
    assert ray.get(ray.remote(lambda: os.nice(0)).remote()) == os.nice(0)


@pytest.mark.parametrize("names", [["bash"], ["bash", "raylet"]])
def test_a_login_node_is_told_to_submit(names, monkeypatch):
    """Other tests run a Ray on this machine, so it is shown a list of its own processes."""
    processes = [SimpleNamespace(info={"name": name}) for name in names]
    monkeypatch.setattr(psutil, "process_iter", lambda _: processes)
    try:
        start._check_is_node("head:6379")
        refusal = ""
    except InputError as error:
        refusal = str(error)
    assert ("rayfree submit" in refusal) == ("raylet" not in names)


def test_one_failed_artifact_costs_only_itself(tmp_path, tracking_uri, monkeypatch, capsys):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", tracking_uri)
    (tmp_path / "dangling").mkdir()
    (tmp_path / "dangling/link").symlink_to(tmp_path / "nowhere")
    (tmp_path / "page.html").write_text("kept")
    with tracked(UPath(tmp_path), "guest", {}, UPath(tmp_path)) as run:
        run.artifact(UPath(tmp_path / "dangling"))
        run.artifact(UPath(tmp_path / "page.html"))
        run.metrics({"loss": 2.0})
    client = mlflow_runs(tracking_uri)[0]
    recorded = client.get_run(run.id)
    assert (recorded.info.status, recorded.data.metrics) == ("FINISHED", {"loss": 2.0})
    assert [artifact.path for artifact in client.list_artifacts(run.id)] == ["page.html"]
    assert "is not recording dangling" in capsys.readouterr().err
