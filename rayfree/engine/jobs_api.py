"""Commands on a cluster, through the Ray Jobs API."""

from __future__ import annotations

import asyncio
import logging
import os
import shlex
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from rayfree.errors import InputError, RunError


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    address = address or os.environ.get("RAY_API_SERVER_ADDRESS", "")
    if not address.startswith(("http://", "https://")):
        raise InputError(
            "--address should be the URL of the cluster's dashboard, such as http://head:8265."
        )
    os.environ.setdefault("RAY_AUTH_MODE", "token")
    from ray.exceptions import AuthenticationError
    from ray.job_submission import JobSubmissionClient

    logging.getLogger("ray").setLevel(logging.ERROR)
    for name in ("ray.dashboard.modules.dashboard_sdk", "ray.dashboard.modules.job.sdk"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        # Or RAY_ADDRESS would win over the argument.
        with patch.dict(os.environ, {"RAY_API_SERVER_ADDRESS": address}):
            client = JobSubmissionClient(address)
        yield client
    except AuthenticationError:
        raise InputError(
            f"{address} refuses us. Put the cluster's token in RAY_AUTH_TOKEN or ~/.ray/auth_token."
        ) from None
    except ConnectionError:
        raise InputError(f"no Ray cluster answers at {address}.") from None
    except RuntimeError as error:
        if "status code 404" in str(error):
            raise InputError(f"{address} knows no such job.") from None
        raise RunError(f"{address}: {str(error).strip().splitlines()[-1]}") from None


def submit(address: str | None, arguments: Sequence[str]) -> str:
    """Start `rayfree ARGUMENTS` on the head, and return the job's id."""
    with _client(address) as client:
        return client.submit_job(entrypoint=shlex.join(["python", "-m", "rayfree", *arguments]))


def follow(address: str | None, job_id: str) -> int:
    """Print the job's log until it ends, and return its exit code."""

    async def tail(client: Any) -> None:
        async for lines in client.tail_job_logs(job_id):
            sys.stdout.write(lines)
            sys.stdout.flush()

    with _client(address) as client:
        client.get_job_info(job_id)  # or the log of an unknown job would be awaited
        asyncio.run(tail(client))
        # The connection for the log may drop.
        while not (info := client.get_job_info(job_id)).status.is_terminal():
            asyncio.run(asyncio.sleep(2))
    return 0 if info.status == "SUCCEEDED" else max(info.driver_exit_code or 1, 1)


def status(address: str | None, job_id: str) -> dict[str, Any]:
    """Returns the job's state, exit code and command."""
    with _client(address) as client:
        return _about(client.get_job_info(job_id))


def jobs(address: str | None) -> list[dict[str, Any]]:
    """Returns the same of every submitted job, in the order in which they started."""
    with _client(address) as client:
        submitted = [info for info in client.list_jobs() if info.submission_id]
    return [_about(info) for info in sorted(submitted, key=lambda info: info.start_time or 0)]


def _about(info: Any) -> dict[str, Any]:
    started = time.gmtime((info.start_time or 0) / 1000)
    return {
        "id": info.submission_id,
        "status": info.status.value.lower(),
        "exit_code": info.driver_exit_code,
        "started": time.strftime("%Y-%m-%dT%H:%M:%SZ", started),
        "command": info.entrypoint,
    }


def stop(address: str | None, job_id: str) -> bool:
    """Says whether the job was still running."""
    with _client(address) as client:
        return client.stop_job(job_id)
