"""Writes docs/settings.md from the settings classes: python docs/settings.py"""

import inspect
import json
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from rayfree.config.job import Job
from rayfree.settings import section_type

HEAD = """# Settings

This page lists every key of a job. `python docs/settings.py` writes it from the code.

A job is a YAML file, which is checked whole before any compute. The option `--set a.b=value`
overrides one key. Paths count from the job file's folder. Keys may be in any letter case, and
numbers may be written as `1e-4` or `100,000`. A job has either `simulate` or `inputs`, and `inputs`
bring their own detector. The commands `reconstruct` and `validate` take the section `reconstruct`
from `--job` or `--set`.

A key that is left out has its default. The value `auto` leaves the choice to the data, and
`rayfree info` then shows [what was chosen, and why](method.md#choices).

A key that cannot act is refused, and so is an override that the command does not read.
"""


def choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for inner in get_args(annotation) for choice in choices(inner)]


def section(settings: type[BaseModel], prefix: str, seen: dict[type, str]) -> str:
    rows = []
    below = []
    for name, field in settings.model_fields.items():
        inner = section_type(field.annotation)
        text = " ".join((field.description or "").split())
        if inner in seen:
            text += f" The keys of `{seen[inner]}`."
        elif inner:
            seen[inner] = prefix + name
            below.append(section(inner, f"{prefix}{name}.", seen))
        elif (options := choices(field.annotation)) and options != ["auto"]:
            text += f" One of {', '.join(f'`{option}`' for option in options)}."
        default = (
            None
            if field.is_required()
            else field.get_default(call_default_factory=True, validated_data={})
        )
        shown = (
            ""
            if default in (None, (), {}) or inner
            else json.dumps(to_jsonable_python(default)).replace('"', "")
        )
        if text:
            rows.append(
                f"| `{name}` | {'required' if field.is_required() else shown} | {text.strip()} |\n"
            )
    title = f"`{prefix[:-1]}`" if prefix else "Top level"
    intro = f"{inspect.cleandoc(settings.__doc__)}\n\n" if settings.__doc__ else ""
    table = "| key | default | meaning |\n|---|---|---|\n" + "".join(rows)
    return f"\n## {title}\n\n{intro}{table}{''.join(below)}"


def page() -> str:
    return HEAD + section(Job, "", {})


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8")
