"""Where compiled code is cached, and the numba decorator that uses it."""

import inspect
import os
import re
import tempfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba


@cache
def cache_folder() -> Path:
    """A writable folder outside the install: $RAYFREE_CACHE, the user's cache, or else a throw-away
    one."""
    home_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("RAYFREE_CACHE") or Path(home_cache, "rayfree"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="rayfree-cache-"))
    return folder


@cache
def _package_stamp(package: Path) -> str:
    """numba notices a change to a function's own file, but not to the files that it calls."""
    root = Path(__file__).parent
    shared = [root / "resampling.py", root / "methods/amortised/network.py"]
    files = {*package.glob("*.py"), *(root / "parameters").glob("*.py"), *shared}
    texts = [file.read_bytes() for file in sorted(files)]
    compiled = [text for text in texts if re.search(rb"(?m)^@\w*jit|numba reads this", text)]
    return f"{zlib.crc32(b''.join(compiled)):08x}"


def numba_folder(package: str) -> Path:
    """For this version of one of our packages, such as `inference`."""
    return cache_folder() / "numba" / _package_stamp(Path(__file__).parent / package)


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_function(function: Callable[..., Any]) -> Any:
        # numba picks the cache's place as it decorates; other libraries keep their own.
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = previous or str(
            numba_folder(os.path.dirname(inspect.getfile(function)))
        )
        try:
            return numba.njit(
                cache=True, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
            )(function)
        finally:
            numba.config.CACHE_DIR = previous

    return compile_function


jit = _compiler()
vectorised_jit = _compiler(fastmath={"contract", "reassoc", "arcp", "nsz"})
"""May reorder sums, so that loops vectorise; NaN and infinity keep their meaning."""
