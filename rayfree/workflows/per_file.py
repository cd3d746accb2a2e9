"""`reconstruct --per-file`: one output for each input file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from itertools import compress
from typing import Any

from upath import UPath

from rayfree.config.likelihoods import LikelihoodChoice
from rayfree.engine.file_tasks import Task, identified
from rayfree.engine.per_file import Plan, Production, reconstruct_each
from rayfree.engine.progress import console
from rayfree.engine.reconstruct import check_room
from rayfree.engine.session import Session
from rayfree.errors import InputError
from rayfree.inference.settings import ReconstructSettings
from rayfree.io import data_set
from rayfree.io.storage import in_threads, locate, write_json
from rayfree.readers.file_lists import Shard, expand, has_pattern, listed
from rayfree.readers.pairing import truths_for
from rayfree.readers.settings import ImportSettings
from rayfree.settings import validated
from rayfree.workflows.inputs import given_options, texts

MOST_WARNINGS = 10


def summary_file(folder: UPath, shard: Shard) -> UPath:
    """Each shard has its own, since they end at different times."""
    part = f"-{shard.number}-of-{shard.count}" if shard.count > 1 else ""
    return folder / f"_summary{part}.json"


def reconstruct_files(
    session: Session,
    files: Any,
    choice: LikelihoodChoice,
    settings: ReconstructSettings,
    folder: UPath,
    shard: Shard,
    limit: int | None,
    overwrite: bool,
    options: Mapping[str, Any],
) -> None:
    """Fits this shard's share of the files into the data set `folder`."""
    if limit is not None and limit < 1:
        raise InputError(f"--limit is {limit}, and should be 1 or more.")
    options = given_options(options)
    truth_names = _paths(options.pop("truth", None))
    truths = [str(path) for path in expand(truth_names)]
    for key in {"geometry", "select"} & set(options):
        options[key] = str(locate(options[key]))
    reading = validated(ImportSettings, {"files": _paths(files), **options}, "import")

    inputs, root = listed(reading.files)
    others = {reading.geometry, reading.select, *truths}  # a wide pattern takes those in too
    names = [str(path) for path in inputs if not f"{path}/".startswith(f"{folder}/")]
    names = [name for name in names if name not in others]
    if not names:
        raise InputError(f"{reading.files[0]} names no file of hits outside {folder}.")
    truths = truths_for(names, truths, not has_pattern([*reading.files, *truth_names]))

    session.work_alone_if(settings.workers, settings.gpus)
    settings = check_room(session, settings)
    shares_truth = len(truths) == 1 < len(names)
    tasks = [
        Task(name, truths[n % len(truths)] if truths else None, "") for n, name in enumerate(names)
    ]
    plan = Plan.of(Production(choice, settings, reading, shares_truth, limit, folder), tasks)
    root = data_set.opened_for_writing(folder, root)
    tasks = [task._replace(name=data_set.output_name(task.file, root)) for task in tasks]
    name, count = Counter(task.name for task in tasks).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} of the files would have the same output, {name}. Rename one.")

    share = list(compress(tasks, in_threads(shard.has, names)))
    ours = identified(folder, share, tasks)
    if len(ours) < len(share):
        session.say(f"note: {len(share) - len(ours):,} files are copies of others, and count once.")
    summary = reconstruct_each(session, plan, ours, overwrite)
    write_json(summary_file(folder, shard), summary)
    for cause in list(summary["failed"].values())[:MOST_WARNINGS]:
        console.print(f"warning: {cause}")
    if summary["failed"]:
        console.print(
            f"warning: {len(summary['failed']):,} of {len(ours):,} files failed. Their causes are "
            f"in {folder / data_set.FAILED}."
        )


def _paths(given: Any) -> list[str]:
    if given is None:
        return []
    for one in given if isinstance(given, list | tuple) else [given]:
        locate(one)  # refuses what is no path
    return texts(given)
