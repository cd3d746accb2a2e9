"""Keeping two commands off one output: by a file lock, or where there are none, by a lease that its
holder renews."""

from __future__ import annotations

import errno
import os
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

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
    file = str(path.parent / f".{path.name}.lock")
    try:
        make_folder(path.parent)
        descriptor = _flocked(file, wait) if is_local(path) else None
    except BlockingIOError:
        raise busy from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    if descriptor is None:
        with _leased(path.parent / f".{path.name}.lease", None if wait else busy):
            yield
        return
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(file)
        os.close(descriptor)


def _flocked(file: str, wait: bool) -> int | None:
    """The descriptor that holds the file's lock; or None where there are no locks.

    A holder deletes the file before it lets go. So whoever waited for it must lock the next one.
    """
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            if os.path.samestat(os.fstat(descriptor), os.stat(file)):
                return descriptor
        except FileNotFoundError:
            pass
        except OSError as error:
            os.close(descriptor)
            if error.errno not in _NO_LOCKS:
                raise
            with suppress(OSError):
                os.unlink(file)
            return None
        os.close(descriptor)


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
