"""The base of every settings class."""

import os
import re
from collections.abc import Mapping
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    field_validator,
)

from rayfree.errors import InputError, suggestion

Auto = Literal["auto"]
AUTO: Auto = "auto"  # the value of a setting that the data are to decide


class Settings(BaseModel):
    """The base of every settings class and plugin: a frozen pydantic model that is strict about
    names.

    Examples:
        >>> class Beam(rayfree.Settings):
        ...     width: float = 0.1  # m
        ...     def nll(self, parameters, columns):  # arrays (k,) in, and −log L (k,) out
        ...         return 0.5 * (parameters["x"] / self.width) ** 2
        >>> Beam(width="0,5").nll({"x": 1.0}, {})
        2.0
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        validate_default=True,
    )

    @field_validator("*", mode="before")
    @classmethod
    def _as_people_type_it(cls, value: Any, info: Any) -> Any:
        field = cls.model_fields[info.field_name]
        options = _options_of(field.annotation)
        is_empty_heading = value is None and type(None) not in options
        if is_empty_heading and not field.is_required():
            return field.get_default(call_default_factory=True, validated_data=info.data)
        if isinstance(value, bool) and bool not in options and {int, float} & set(options):
            raise ValueError("should be a number")
        if not isinstance(value, str):
            return value
        word = value.strip().lower().replace("-", "_")
        words = [get_args(option) for option in options if get_origin(option) is Literal]
        if words and (any(word in known for known in words) or not {int, float} & set(options)):
            return word
        if int in options and re.fullmatch(r"\d{1,3}([, ']\d{3})+", value):
            return re.sub(r"\D", "", value)
        if (
            float in options
            and re.fullmatch(r"-?\d+,\d+", value)
            and not re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", value)
        ):
            return value.replace(",", ".")
        return value


def _options_of(annotation: Any) -> list[Any]:
    """Returns the types that a field may have, without their limits."""
    if get_origin(annotation) is Annotated:
        return _options_of(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [option for inner in get_args(annotation) for option in _options_of(inner)]
    return [annotation]


def _both_ends(value: Any) -> Any:
    return (value, value) if isinstance(value, int | float | str) else value


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("should be [low, high], but the first is the larger")
    return ends


Range = Annotated[tuple[float, float], BeforeValidator(_both_ends), AfterValidator(_ordered)]
"""[low, high], or one number for both."""


def _as_columns(table: Any) -> Any:
    """A table in memory becomes plain lists, which can be saved and sent to another node."""
    if table is None or isinstance(table, str):
        return table
    if isinstance(table, os.PathLike):
        return os.fspath(table)
    import pandas as pd

    if not isinstance(table, pd.DataFrame | Mapping | np.ndarray):
        return str(table)  # a bucket's path
    frame = pd.DataFrame(table)
    levels = [level for level in frame.index.names if level and level not in frame]
    frame = frame.reset_index(levels) if levels else frame
    return (
        frame.rename(columns=str)
        .astype(object)
        .where(frame.notna().to_numpy(), None)
        .to_dict("list")
    )


TableOrPath = Annotated[str | dict[str, list[Any]] | None, BeforeValidator(_as_columns)]
"""A file; or a table, as a frame or as a list for each column."""


S = TypeVar("S", bound=BaseModel)


def validated(kind: type[S], values: Mapping[str, Any], where: str) -> S:
    """Returns settings from plain values, or an error that names the key after `where`."""
    try:
        return kind.model_validate(values)
    except ValidationError as errors:
        # Of a union's branches, a list is not the one that was meant if none was given.
        error = max(
            errors.errors(),
            key=lambda e: (e["type"] == "extra_forbidden", e["type"] != "list_type"),
        )
    # Among the keys, pydantic also names the branch of a union that it tried.
    branch = re.compile(r".*[\[(].*|(constrained-)?(int|float|bool|str)")
    steps = [str(step) for step in error["loc"] if not branch.fullmatch(str(step))]
    key = ".".join(steps)
    if error["type"] == "extra_forbidden":
        for step in steps[:-1]:
            if step in kind.model_fields:
                kind = section_type(kind.model_fields[step].annotation) or kind
        raise InputError(
            f"{where}: {key} is not a setting. {suggestion(steps[-1], kind.model_fields)}"
        )
    if error["type"] == "missing":
        raise InputError(f"{where}: {key} is missing.")
    cause = re.sub(
        r"^(Value error, |Input )|, unable to parse.*| or instance of \w+", "", error["msg"]
    )
    cause = cause.removesuffix(".")
    given = "" if isinstance(error["input"], dict) else f" (it is {str(error['input'])[:60]!r})"
    raise InputError(f"{where}: {key}{': ' if key else ''}{cause}{given}.")


def section_type(annotation: Any) -> Any:
    """Returns the settings class within a field's type, if any."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(section_type, get_args(annotation))), None)
