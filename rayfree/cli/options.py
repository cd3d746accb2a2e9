"""Options that several commands share."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Annotated, Any

from typer import Argument, Option

JobArgument = Annotated[str, Argument(metavar="JOB", help="A YAML file, or the name of a recipe.")]
EventsArgument = Annotated[
    str, Argument(metavar="EVENTS", help="A store, or any file that `import` reads.")
]
Job = Annotated[
    str | None, Option("--job", help="A job, for its simulator and its settings of the fit.")
]
Model = Annotated[str, Option("--model", help="A model folder, or `exact` with --job.")]
Out = Annotated[str, Option("--out", help="A path or bucket URL.")]
Event = Annotated[int, Option("--event", metavar="ID", help="The event's id.")]
Set = Annotated[
    list[str] | None, Option("--set", metavar="A.B=VALUE", help="Override a setting of the job.")
]
Fix = Annotated[list[str] | None, Option("--fix", metavar="NAME=VALUE", help="Hold a parameter.")]
Workers = Annotated[int | None, Option("--workers", help="By default, one for each core.")]
Address = Annotated[
    str | None,
    Option("--address", help="A running cluster. By default RAY_ADDRESS, or a private Ray."),
]
Store = Annotated[
    str | None, Option("--events", metavar="STORE", help="Take these in place of the job's own.")
]
Dashboard = Annotated[
    str | None, Option("--address", metavar="URL", help="The cluster's dashboard.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Start afresh, in place of what is there.")]


def pairs(texts: list[str] | None, flag: str) -> dict[str, str]:
    """Returns NAME=VALUE texts as a mapping."""
    from rayfree.config.loading import assignments

    return assignments(texts or [], flag)


def _file_option(name: str, kind: Any, help: str, metavar: str | None = None) -> inspect.Parameter:
    option = Option(
        "--" + name.replace("_", "-"), help=help, metavar=metavar, rich_help_panel="Reading files"
    )
    default = False if kind is bool else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option]
    )


_FILE_OPTIONS = [
    _file_option("format", str | None, "A reader's name, or module:name; by default recognised."),
    _file_option("option", list[str] | None, "A setting of the reader's own.", "NAME=VALUE"),
    _file_option("geometry", str | None, "The sensors, where the file does not list them.", "FILE"),
    _file_option(
        "truth",
        list[str] | None,
        "For plain tables: one truth table, or one for each file.",
        "FILE",
    ),
    _file_option("map", list[str] | None, "Our name for a column, and yours.", "NAME=COLUMN"),
    _file_option(
        "unit",
        list[str] | None,
        "Such as length=mm, energy=MeV or direction=going_to.",
        "QUANTITY=UNIT",
    ),
    _file_option(
        "hits",
        str | None,
        "Such as `triggered`, or the pulse table or key; several as A,B.",
        "NAME",
    ),
    _file_option(
        "first_hits", bool, "A hit is only its sensor's first time, with the total charge."
    ),
    _file_option(
        "carry", list[str] | None, "A per-event column to carry to the results.", "COLUMN"
    ),
    _file_option("estimate_time", bool, "Estimate a missing true vertex time from the hits."),
]


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `import`, in place of its `**options`."""

    @wraps(command)
    def with_options(**arguments: Any) -> None:
        units = {
            name.lower(): unit for name, unit in pairs(arguments.pop("unit"), "--unit").items()
        }
        options = pairs(arguments.pop("option"), "--option")
        command(
            **arguments
            | {"map": pairs(arguments["map"], "--map"), "units": units, "options": options}
        )

    own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    with_options.__signature__ = inspect.Signature(own + _FILE_OPTIONS)  # type: ignore[attr-defined]
    with_options.__annotations__ = {
        parameter.name: parameter.annotation for parameter in own + _FILE_OPTIONS
    }
    return with_options
