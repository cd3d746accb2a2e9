"""Outputs in buckets, on disks without locks, and overwrites that were cut short."""

import errno
from types import SimpleNamespace

import pytest
from clusters import s3_server

from rayfree import InputError
from rayfree.io import leases
from rayfree.io.outputs import claim
from rayfree.io.storage import files_under, in_threads, locate, names_in, remove, write_whole


@pytest.fixture(scope="module")
def bucket(tmp_path_factory):
    with s3_server(tmp_path_factory.mktemp("s3")) as url:
        yield locate(url)


@pytest.fixture(params=["bucket", "disk without locks"])
def lockless(request, tmp_path, monkeypatch):
    def unsupported(*_, **__):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(leases, "RENEWAL", 0.2)
    return (
        request.getfixturevalue("bucket") / tmp_path.name
        if request.param == "bucket"
        else locate(tmp_path)
    ) / "out"


@pytest.mark.parametrize("name", ["a[b]", "a*", "a?"])
def test_a_buckets_path_is_no_pattern(bucket, name):
    write_whole(bucket / "ab/precious", b"kept")
    for content in (b"old", b"new"):
        with claim(bucket / name, "results", {}, overwrite=True) as output:
            write_whole(output.work / "inner/file", content)
    assert (bucket / name / "inner/file").read_bytes() == b"new"
    remove(bucket / name)
    assert not files_under(bucket / name) and names_in(bucket / "ab") == ["precious"]


def test_a_second_command_is_refused(lockless):
    with (
        claim(lockless, "results", {}),
        pytest.raises(InputError, match="another command"),
        claim(lockless, "results", {}),
    ):
        pass


@pytest.mark.parametrize(("kind", "is_leased"), [("gpfs", True), ("beegfs", True), ("nfs4", False)])
def test_a_disk_whose_locks_hold_on_one_node_gets_a_lease(tmp_path, monkeypatch, kind, is_leased):
    mounts = {"/": "ext4", tmp_path: kind, tmp_path / "other": "ext4"}
    disks = [SimpleNamespace(mountpoint=str(at), fstype=own) for at, own in mounts.items()]
    monkeypatch.setattr("psutil.disk_partitions", lambda _: disks)
    with claim(tmp_path / "out", "results", {}):
        assert (tmp_path / ".out.lease").exists() == is_leased


def test_a_lease_can_be_read_while_it_is_renewed(lockless):
    write_whole(lockless, b"00")

    def turn(number):
        return write_whole(lockless, b"%02d" % number) if number % 2 else leases._holder(lockless)

    assert {len(seen) for seen in in_threads(turn, range(100))[::2]} == {2}


def test_trials_that_share_a_stage_make_it_once(lockless):
    made = []

    def trial(_):
        with claim(lockless, "model", {}, wait=True) as output:
            if not output.done:
                made.append(write_whole(output.work / "weights", b"1"))

    in_threads(trial, range(3))
    assert len(made) == 1 and (lockless / "weights").read_bytes() == b"1"


def test_a_dead_commands_lease_runs_out(lockless, monkeypatch):
    monkeypatch.setattr(leases, "EXPIRY", 1)
    write_whole(lockless.parent / ".out.lease", b"dead")
    with claim(lockless, "results", {}) as output:
        assert not output.done
    assert ".out.lease" not in names_in(lockless.parent)


def test_an_overwrite_that_was_cut_short_goes_on(tmp_path):
    with claim(tmp_path / "out", "results", {"seed": 1}) as output:
        (output.work / "old").touch()
    with (
        pytest.raises(KeyboardInterrupt),
        claim(tmp_path / "out", "results", {"seed": 2}, True) as output,
    ):
        (output.work / "begun").touch()
        raise KeyboardInterrupt
    for kept in (True, False):  # once it has ended, the next overwrite starts afresh
        with claim(tmp_path / "out", "results", {"seed": 2}, True):
            pass
        assert (tmp_path / "out/begun").exists() == kept and not (tmp_path / "out/old").exists()


def test_an_overwritten_run_keeps_the_stages_that_it_has_redone(tmp_path):
    made = []

    def run(overwrite, dies_in=None):
        with claim(tmp_path / "run", "run", {}, overwrite, settings={}) as whole:
            for name in ("first", "second"):
                with claim(whole.work / name, "model", {}, whole.overwrite) as stage:
                    if name == dies_in:
                        raise KeyboardInterrupt
                    made.extend([name] * (not stage.done))

    run(False)
    with pytest.raises(KeyboardInterrupt):
        run(True, "second")
    run(True)
    assert made == ["first", "second"] * 2
