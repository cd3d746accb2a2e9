"""Starts a private Ray that talks to nobody, or joins a running one."""

from __future__ import annotations

import logging
import os
import secrets
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

from rayfree.compiled import cache_folder
from rayfree.engine.cores import cores
from rayfree.errors import InputError

# Only bookkeeping: Ray Data's short tasks must never wait for a slot that a worker holds.
SPARE_CPUS = 2
OBJECT_STORE_BYTES_PER_CORE = 500 << 20
LONGEST_FOLDER = 16
TOKEN = secrets.token_hex(32)  # Ray keeps the first token that it sees for the life of the process
_HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\x00\x00\x00\x04\x00\x00\x00\x00\x00"


def is_running() -> bool:
    """Says whether this process has joined a Ray, without importing it."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


@contextmanager
def private_home() -> Iterator[str]:
    """Yields a home for Ray's processes, with links to the real one's hidden files, where
    credentials and caches live.

    A Ray head asks three cloud metadata addresses who hosts it, unless its home has this bootstrap
    file.
    """
    with tempfile.TemporaryDirectory(prefix="rayfree-home-") as home:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
        for entry in Path(os.path.expanduser("~")).glob(".*"):
            Path(home, entry.name).symlink_to(entry)
        yield home


@contextmanager
def started(address: str | None, log_file: Path) -> Iterator[None]:
    """Joins the cluster at `address`, or with none, starts a private one."""
    with ExitStack() as stack:
        if address:
            _check_reachable(address)
        else:
            local = _private_settings()
            local["RAY_TMPDIR"] = stack.enter_context(_short_temporary_folder())
            stack.enter_context(patch.dict(os.environ, local))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"ray(\.|$)")
        stack.enter_context(_native_errors_in(log_file))
        import ray

        # Ray has no other way to bound an actor's retries, so pyproject.toml stops short of 2.64.
        warnings.filterwarnings("ignore", "`ray_remote_args` is deprecated")
        stack.callback(ray.shutdown)
        options = {"log_to_driver": False, "logging_level": logging.ERROR}
        if address:
            _check_is_node(address)
            # Ray has several kinds, for no cluster, a wrong token and another version.
            try:
                ray.init(address, **options)
            except Exception as error:
                raise InputError(
                    f"cannot join the cluster at {address}: {str(error).strip().splitlines()[0]}"
                ) from None
        else:
            with patch.dict(os.environ, {"HOME": stack.enter_context(private_home())}):
                ray.init(
                    "local",
                    num_cpus=cores() + SPARE_CPUS,
                    resources={"private_cores": cores()},
                    object_store_memory=OBJECT_STORE_BYTES_PER_CORE * min(max(cores(), 2), 8),
                    include_dashboard=False,
                    **options,
                )
        import ray.data

        stack.enter_context(logs_in(log_file))
        yield


def _private_settings() -> dict[str, str]:
    """Returns the environment of a private Ray."""
    defaults = {
        "RAY_AUTH_TOKEN": TOKEN,
        # Ray's own default of 15 would starve its workers beside other people's jobs.
        "RAY_worker_niceness": "0",
        # Ray warns at four times this many processes, which two trainings need on any machine.
        "RAY_worker_maximum_startup_concurrency": str(max(cores(), 8)),
        # A worker serves the next stage, but one that is idle for long gives its memory back.
        "RAY_num_workers_soft_limit": "0",
        "RAY_idle_worker_killing_time_threshold_ms": "10000",
    }
    return {name: os.environ.get(name, value) for name, value in defaults.items()} | {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "NCCL_SOCKET_IFNAME": "=lo",
        "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # a process, for nodes that a cloud takes away
        "RAYFREE_CACHE": str(cache_folder()),
    }


def _check_reachable(address: str) -> None:
    """Ray itself would keep trying for many minutes."""
    if address.startswith("http"):
        raise InputError(
            f"{address} is for `rayfree submit`. Other commands take the head's HOST:PORT, or "
            f"`auto`."
        )
    place = address.removeprefix("ray://")
    if place == "auto":
        current = Path(
            os.environ.get("RAY_TMPDIR") or os.environ.get("TMPDIR") or "/tmp",
            "ray",
            "ray_current_cluster",
        )
        place = os.environ.get("RAY_ADDRESS", "auto")
        place = current.read_text().strip() if place == "auto" and current.exists() else place
        if place == "auto":
            return  # Ray looks among this machine's processes, and answers at once
    host, _, port = place.removeprefix("ray://").rpartition(":")
    if not (host and port.isdigit()):
        raise InputError(
            f"--address is {address}, and should be HOST:PORT, such as head:6379, or `auto`."
        )
    try:
        with socket.create_connection((host.strip("[]"), int(port)), timeout=5) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() not in ("1", "true"):
                connection.sendall(_HTTP2_GREETING)
                # Ray speaks gRPC, which answers with a frame of settings.
                if connection.recv(9)[3:4] != b"\x04":
                    raise OSError("something else listens there")
    except (OSError, OverflowError) as error:
        raise InputError(f"no Ray cluster answers at {address}: {error}.") from None


def _short_temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """Ray's sockets lie in it, and a socket's path may have only about 100 characters."""
    parent = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    if len(os.fsencode(parent)) > LONGEST_FOLDER:
        short = ("/tmp", "/var/tmp", "/dev/shm")
        parent = next((folder for folder in short if os.access(folder, os.W_OK)), parent)
    os.makedirs(parent, exist_ok=True)
    return tempfile.TemporaryDirectory(prefix="rf-", dir=parent, ignore_cleanup_errors=True)


def _check_is_node(address: str) -> None:
    """Ray would look for a node on this machine until it gives up, and not say why."""
    import psutil  # Ray brings it

    names = (process.info["name"] for process in psutil.process_iter(["name"]))
    if not address.startswith("ray://") and address != "auto" and "raylet" not in names:
        raise InputError(
            f"this machine is no node of the cluster at {address}. Run the command on one that is, "
            "or hand it over with `rayfree submit` to the dashboard, such as http://head:8265."
        )


@contextmanager
def _native_errors_in(log_file: Path) -> Iterator[None]:
    """Ray's C++ side writes straight to descriptor 2.

    Python's own standard error keeps going where it did.
    """
    if sys.stderr is not sys.__stderr__:  # a notebook or a test runner has taken it over
        yield
        return
    with (
        os.fdopen(os.dup(2), "w", buffering=1, errors="backslashreplace") as ours,
        log_file.open("ab") as log,
    ):
        sys.stderr = ours
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(ours.fileno(), 2)
            sys.stderr = sys.__stderr__


@contextmanager
def logs_in(log_file: Path) -> Iterator[None]:
    """Ray's libraries each set up a logger for the terminal as they are imported; enter this after
    that."""
    handler = logging.FileHandler(log_file, delay=True)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    handler.setLevel(logging.INFO)
    loggers = [logging.getLogger(name) for name in ("ray", "ray.data", "ray.train", "ray.tune")]
    for logger in loggers:
        logger.handlers = [handler]
        logger.propagate = False
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        for logger in loggers:
            if logger.handlers == [handler]:
                logger.handlers = [logging.NullHandler()]
        handler.close()
