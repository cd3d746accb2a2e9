"""No other user can have rayfree run their code, and no other machine can reach a local run."""

import ipaddress
import os
import threading

import psutil
import pytest
from helpers import TINY, local_store

from rayfree.compiled import cache_folder
from rayfree.config.loading import load_job
from rayfree.engine.train import train

ANOTHER_USER = 54321


@pytest.fixture
def cache_in(tmp_path, monkeypatch):
    """Gives the cache's folder, where RAYFREE_CACHE is a folder of this mode and owner."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("RAYFREE_CACHE", str(tmp_path / "shared"))

    def chosen(mode, prepare=lambda _: None):
        (tmp_path / "shared").mkdir()
        (tmp_path / "shared").chmod(mode)
        prepare(tmp_path / "shared")
        return cache_folder.__wrapped__()

    return chosen


@pytest.mark.parametrize("mode", [0o755, 0o1777])
def test_each_user_has_a_private_folder_in_a_shared_cache(cache_in, tmp_path, mode):
    folder = cache_in(mode)
    assert folder.parent == tmp_path / "shared" and folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("mode", [0o777, 0o2775])
def test_a_cache_in_which_others_could_swap_that_folder_is_not_used(cache_in, tmp_path, mode):
    assert cache_in(mode).is_relative_to(tmp_path / "home")


@pytest.mark.parametrize("planted", ["open", "link", "another's"])
def test_a_folder_that_was_put_there_first_is_not_used(cache_in, tmp_path, planted):
    if planted == "another's" and os.getuid():
        pytest.skip("only root can make a folder for another user")

    def plant(shared):
        folder = shared / f"user-{os.getuid()}"
        if planted == "link":
            folder.symlink_to(tmp_path)
            return
        folder.mkdir(mode=0o700)
        if planted == "open":
            folder.chmod(0o777)
        else:
            os.chown(folder, ANOTHER_USER, -1)

    assert cache_in(0o1777, plant).is_relative_to(tmp_path / "home")


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_local_trainings_workers_listen_on_loopback_alone(ray_session, tmp_path, workers):
    job = load_job(TINY, {"train.workers": workers, "train.epochs": 1})
    store = local_store(job, tmp_path / "events")
    addresses = set()
    is_over = threading.Event()

    def watch():
        while not is_over.wait(0.2):
            ours = {child.pid for child in psutil.Process().children(recursive=True)}
            sockets = (one for one in psutil.net_connections("tcp") if one.pid in ours)
            addresses.update(one.laddr.ip for one in sockets if one.status == psutil.CONN_LISTEN)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        train(ray_session, job, store, tmp_path / "model")
    finally:
        is_over.set()
        watcher.join()
    plain = {ipaddress.ip_address(address.removeprefix("::ffff:")) for address in addresses}
    assert plain and all(address.is_loopback for address in plain), addresses
