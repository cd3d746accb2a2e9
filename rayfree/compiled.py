"""Where compiled code is cached, and the numba decorator that uses it."""

import atexit
import hashlib
import inspect
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

from rayfree.errors import warn_once

_ROOT = Path(__file__).parent
_IMPORT = re.compile(r"(?m)^\s*from (rayfree[\w.]*) import (\([^)]*\)|.*)")


@cache
def cache_folder() -> Path:
    """Returns a folder that this user can write, and no other.

    Compiled code is loaded from it, so whoever can write there can run code as this user. It lies
    in $RAYFREE_CACHE, or else in the user's cache. Where that is read-only, a copy of it serves
    until this process ends.
    """
    home_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "rayfree")
    asked = os.environ.get("RAYFREE_CACHE")
    folder = _own_folder_in(Path(asked)) if asked else None
    if asked and not folder:
        warn_once(
            f"RAYFREE_CACHE is not used: {asked} has no room for a folder that only you can write. "
            "A folder for several users needs `chmod 1777`, and should belong to root."
        )
    folder = folder or _own_folder_in(home_cache)
    if folder and _is_writable(folder):
        return folder
    copy = Path(tempfile.mkdtemp(prefix="rayfree-cache-"))
    atexit.register(_discard, copy, os.getpid())
    if folder:
        with suppress(OSError):
            shutil.copytree(folder / cpu_key(), copy / cpu_key(), copy_function=shutil.copyfile)
    return copy


def _own_folder_in(parent: Path) -> Path | None:
    """Returns `parent` if it is private, or else a private folder in it, if one can be had."""
    try:
        parent.mkdir(mode=0o755, parents=True, exist_ok=True)
        parent = parent.resolve()
        if _is_private(parent):
            return parent
        folder = parent / f"user-{os.getuid()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if _is_private(folder) else None
    except OSError:
        return None


def _is_private(folder: Path) -> bool:
    """Says whether no other user can enter this folder, or put another in its place."""
    own = folder.lstat()
    if own.st_uid != os.getuid() or own.st_mode & 0o077 or not stat.S_ISDIR(own.st_mode):
        return False
    parent = folder.parent.stat()
    if parent.st_uid not in (0, os.getuid()) or _lets_others_rename(parent, 0o022):
        return False
    return not any(_lets_others_rename(above.stat(), 0o002) for above in folder.parents)


def _lets_others_rename(folder: os.stat_result, write_bits: int) -> bool:
    return bool(folder.st_mode & write_bits) and not folder.st_mode & stat.S_ISVTX


def _is_writable(folder: Path) -> bool:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _discard(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(folder, ignore_errors=True)


@cache
def host() -> tuple[str, str]:
    """Returns this CPU's name and features, as LLVM spells them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # some ARM systems do not tell
        return llvm.get_host_cpu_name(), ""


def cpu_key() -> str:
    """Machines that share a cache share code only if this is the same on both."""
    asked = (numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX)
    return _short_hash(repr((host(), asked, numba.__version__, sys.version_info[:2])))


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


@cache
def _text_and_imports(file: Path) -> tuple[str, list[Path]]:
    text = file.read_text("utf-8")
    imported = []
    for module, names in _IMPORT.findall(text):
        path = _ROOT.parent.joinpath(*module.split("."))
        imported.append(path.with_suffix(".py"))
        imported += [path / f"{name}.py" for name in re.findall(r"\w+", names) if path.is_dir()]
    return text, [file for file in imported if file.is_file()]


def sources_of(file: Path) -> list[Path]:
    """Returns a file of rayfree, and all of rayfree's that it imports, directly or not."""
    reached = {file}
    waiting = [file]
    while waiting:
        new = set(_text_and_imports(waiting.pop())[1]) - reached
        reached |= new
        waiting += new
    return sorted(reached)


@cache
def numba_folder(file: Path) -> Path:
    """Returns the cache's folder for the code of one file.

    numba notices a change to that, but not to what it imports.
    """
    texts = [_text_and_imports(source)[0] for source in sources_of(file)]
    return cache_folder() / cpu_key() / "numba" / _short_hash("".join(texts))


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_function(function: Callable[..., Any]) -> Any:
        # numba picks the cache's place as it decorates; other libraries keep their own.
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(numba_folder(Path(inspect.getfile(function))))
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
