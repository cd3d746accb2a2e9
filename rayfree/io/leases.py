"""A lease keeps two commands off one output where there are no file locks, as in a bucket."""

from __future__ import annotations

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from upath import UPath

from rayfree.errors import InputError
from rayfree.io.storage import write_whole

# s; a lease that stands still for so long is a dead command's
RENEWAL = 2.0
EXPIRY = 20.0


def _holder(lease: UPath) -> bytes | None:
    try:
        # Reading an opened file fails if it is renewed meanwhile.
        return lease.fs.cat_file(lease.path)
    except FileNotFoundError:
        return None


@contextmanager
def leased(lease: UPath, busy: InputError | None) -> Iterator[None]:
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
