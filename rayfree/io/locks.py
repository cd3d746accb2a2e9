"""Keeping two commands off one output."""

from __future__ import annotations

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock
import psutil
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.leases import leased
from rayfree.io.storage import is_local, make_folder

NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
LOCKS_OF_ONE_NODE = ("gpfs", "beegfs")


@contextmanager
def locked(path: UPath, wait: bool) -> Iterator[None]:
    """Holds an output for the block. Unless it may `wait`, a second command is refused."""
    busy = InputError(
        f"{path} is being written by another command. Wait for it, or choose another --out."
    )
    with ExitStack() as held:
        try:
            make_folder(path.parent)
            has_lock = (
                is_local(path) and _has_wide_locks(path.parent) and _take_lock(held, path, wait)
            )
        except filelock.Timeout:
            raise busy from None
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None
        if not has_lock:
            held.enter_context(leased(path.parent / f".{path.name}.lease", None if wait else busy))
        yield


def _has_wide_locks(folder: UPath) -> bool:
    """Says whether a lock on this disk would hold against other nodes too."""
    place = Path(str(folder)).resolve()
    disks = [disk for disk in psutil.disk_partitions(True) if place.is_relative_to(disk.mountpoint)]
    nearest = max(disks, key=lambda disk: len(disk.mountpoint), default=None)
    return not (nearest and nearest.fstype in LOCKS_OF_ONE_NODE)


def _take_lock(held: ExitStack, path: UPath, wait: bool) -> bool:
    """Takes the file lock, and says whether the disk has such locks."""
    file = Path(str(path.parent), f".{path.name}.lock")
    try:
        held.enter_context(filelock.FileLock(file, blocking=wait, fallback_to_soft=False))
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
        file.unlink(missing_ok=True)
        return False
    held.callback(file.unlink, missing_ok=True)
    return True
