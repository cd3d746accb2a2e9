"""Keeping two commands off one output: by a file lock, or where there are none, by a lease that its
holder renews."""

from __future__ import annotations

import errno
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from filelock import FileLock, Timeout
from upath import UPath

from rayfree.errors import InputError
from rayfree.io.storage import is_local, make_folder, write_whole

# s; a lease that stands still for so long is a dead command's
RENEWAL = 2.0
EXPIRY = 20.0
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


@contextmanager
def locked(path: UPath, wait: bool) -> Iterator[None]:
    """Unless it may `wait`, a second command is refused."""
    busy = InputError(
        f"{path} is being written by another command. Wait for it, or choose another --out."
    )
    if is_local(path):
        lock = FileLock(str(path.parent / f".{path.name}.lock"), timeout=-1 if wait else 0)
    else:
        lock = None
    try:
        make_folder(path.parent)
        if lock:
            lock.acquire()
    except Timeout:
        raise busy from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None
        lock = None
    if lock is None:
        with _leased(path.parent / f".{path.name}.lease", None if wait else busy):
            yield
        return
    try:
        yield
    finally:
        lock.release()


def _holder(lease: UPath) -> bytes | None:
    try:
        # Reading an opened file fails if it is renewed meanwhile.
        return lease.fs.cat_file(lease.path)
    except FileNotFoundError:
        return None


@contextmanager
def _leased(lease: UPath, busy: InputError | None) -> Iterator[None]:
    """Only changes of the lease's content count, so the clocks of two machines need not agree."""
    token = uuid.uuid4().hex.encode()
    done = threading.Event()
    _take(lease, token, busy)

    def ours() -> bool:
        return (_holder(lease) or b"").startswith(token)

    def renew() -> None:
        while not done.wait(RENEWAL):
            with suppress(OSError):  # the next renewal may get through
                if ours():
                    write_whole(lease, token + uuid.uuid4().hex.encode())

    thread = threading.Thread(target=renew, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        with suppress(OSError):
            if ours():
                lease.fs.rm_file(lease.path)


def _take(lease: UPath, token: bytes, busy: InputError | None) -> None:
    seen = None
    since = time.monotonic()
    while True:
        holder = _holder(lease)
        if holder is None or (holder == seen and time.monotonic() - since > EXPIRY):
            try:
                lease.fs.pipe_file(
                    lease.path, token, mode="create" if holder is None else "overwrite"
                )
                # A server may not honour "create"; then the last writer wins.
                time.sleep(0.2 if holder is None else 1)
            except OSError as error:  # servers differ in how they say that another was first
                if not isinstance(error, FileExistsError) and _holder(lease) == holder:
                    raise InputError(f"{lease.parent} cannot be written: {error}.") from None
            if _holder(lease) == token:
                return
        elif holder != seen:
            if seen is not None and busy:
                raise busy
            seen = holder
            since = time.monotonic()
        time.sleep(0.25)
