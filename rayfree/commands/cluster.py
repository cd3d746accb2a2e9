"""`submit`, `status` and `stop`: commands on a cluster."""

from __future__ import annotations

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rayfree.config.loading import load_job, recipes
from rayfree.engine import jobs_api
from rayfree.engine.progress import console
from rayfree.errors import InputError

_TAKE_A_JOB = ("run", "simulate", "train", "sweep")
_COMMANDS = (*_TAKE_A_JOB, "import", "info", "reconstruct", "validate", "report", "scan", "sample", "display")


def submit(command: Sequence[str], *, address: str | None = None, detach: bool = False) -> str | int:
    """Run a rayfree command on a cluster. Returns its exit code, or with `detach`, its job id at once."""
    arguments = list(command[1:] if command and command[0] == "rayfree" else command)
    if not arguments or arguments[0] not in _COMMANDS:
        raise InputError(f"submit takes a rayfree command after --, one of: {', '.join(_COMMANDS)}.")
    arguments = [part for a in arguments for part in (a.split("=", 1) if a.startswith(("--job=", "--out=")) else [a])]
    with tempfile.TemporaryDirectory() as shipped:
        for index, (before, argument) in enumerate(zip(arguments, arguments[1:], strict=False), 1):  # noqa: RUF007
            if before == "--out" and "://" not in argument and not argument.startswith("/"):
                raise InputError(f"--out {argument} would vanish with the job. Give an absolute shared path, or a URL.")
            is_job = before == "--job" or (index == 1 and before in _TAKE_A_JOB and not argument.startswith("-"))
            if (is_job or (argument.endswith((".yaml", ".yml")) and "=" not in argument)) and before != "--out":
                job = load_job(argument) if Path(argument).is_file() or argument in recipes() else None
                if job and Path(argument).is_file():  # with its paths made absolute, and checked before it queues
                    arguments[index] = f"job-{index}.yaml"
                    Path(shipped, arguments[index]).write_text(job.model_dump_json(exclude_unset=True), "utf-8")
        job_id = jobs_api.submit(address, arguments, shipped if any(Path(shipped).iterdir()) else None)
    if detach:
        return job_id
    console.print(f"submitted as {job_id}. Ctrl-C leaves it running; `rayfree stop` ends it.")
    return jobs_api.follow(address, job_id)


def status(job_id: str, *, address: str | None = None) -> dict[str, Any]:
    """The state and exit code of a submitted job."""
    return jobs_api.status(address, job_id)


def stop(job_id: str, *, address: str | None = None) -> bool:
    """Stop a submitted job; returns whether it was still running. Submitting it again resumes it."""
    return jobs_api.stop(address, job_id)
