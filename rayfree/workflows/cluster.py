"""Commands on a cluster."""

from __future__ import annotations

from collections.abc import Sequence
from glob import glob
from itertools import pairwise
from pathlib import Path
from typing import Any

from rayfree.config.loading import load_job
from rayfree.engine import jobs_api
from rayfree.engine.progress import console
from rayfree.errors import CommandError

_TAKE_A_JOB = ("run", "simulate", "train", "sweep", "design")
# The values of these options are no paths, whatever lies in the working folder.
_TAKE_WORDS = ("--job", "--estimator", "--format", "--hits", "--parameter", "--carry", "--alias")
_COMMANDS = (
    *_TAKE_A_JOB,
    "import",
    "info",
    "reconstruct",
    "validate",
    "report",
    "export",
    "scan",
    "skymap",
    "register",
    "sample",
    "display",
    "calibrate",
    "forecast",
)


def submit(
    command: Sequence[str], *, address: str | None = None, detach: bool = False
) -> str | int:
    """Run a rayfree command on a cluster.

    Returns its exit code, or with `detach`, its job id at once.
    """
    arguments = list(command[1:] if command and command[0] == "rayfree" else command)
    if not arguments or arguments[0] not in _COMMANDS:
        raise CommandError(
            f"submit takes a rayfree command after --, one of: {', '.join(_COMMANDS)}."
        )
    arguments = [part for argument in arguments for part in _flag_and_value(argument)]
    for index, (before, argument) in enumerate(pairwise(arguments), 1):
        if before == "--out" and "://" not in argument and not argument.startswith("/"):
            raise CommandError(
                f"--out {argument} means nothing on the cluster. Give an absolute shared path, or "
                f"a URL."
            )
        is_job = (
            before == "--job"
            or (index == 1 and before in _TAKE_A_JOB)
            or argument.endswith((".yaml", ".yml"))
        )
        if is_job and before != "--out" and Path(argument).is_file():
            # It is checked before it queues, and travels in the command, so no node needs a copy of
            # the file.
            arguments[index] = load_job(argument).model_dump_json(exclude_unset=True)
    _check_paths(arguments)
    job_id = jobs_api.submit(address, arguments)
    if detach:
        return job_id
    console.print(f"submitted as {job_id}. Ctrl-C leaves it running; `rayfree stop` ends it.")
    return jobs_api.follow(address, job_id)


def _flag_and_value(argument: str) -> list[str]:
    return argument.split("=", 1) if argument.startswith(("--job=", "--out=")) else [argument]


def _check_paths(arguments: list[str]) -> None:
    """Refuses a relative path of something that is here, since the head has another folder."""
    for before, argument in pairwise(arguments):
        path = argument.split("=", 1)[-1].removeprefix("@")
        is_a_word = before in _TAKE_WORDS or (before in _TAKE_A_JOB and before == arguments[0])
        if path and not (is_a_word or path.startswith(("/", "{"))) and glob(path):
            raise CommandError(
                f"{path} is a relative path, which the cluster would not find. Give it as "
                f"{Path(path).absolute()} if the nodes share that, or as a URL."
            )


def jobs(*, address: str | None = None) -> list[dict[str, Any]]:
    """Returns what `status` does for each job that was submitted to a cluster, the newest last."""
    return jobs_api.jobs(address)


def logs(job_id: str, *, address: str | None = None) -> int:
    """Prints a submitted job's log until the job ends, and returns its exit code."""
    return jobs_api.follow(address, job_id)


def status(job_id: str, *, address: str | None = None) -> dict[str, Any]:
    """Returns the state and exit code of a submitted job."""
    return jobs_api.status(address, job_id)


def stop(job_id: str, *, address: str | None = None) -> bool:
    """Stop a submitted job; returns whether it was still running.

    Submitting it again resumes it.
    """
    return jobs_api.stop(address, job_id)
