"""The base of every settings class."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, field_validator


class Settings(BaseModel):
    """Frozen, and strict about names. A field's docstring becomes its line in the manual."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, validate_default=True
    )

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_yes_for_a_number(cls, value: Any, info: Any) -> Any:
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation in (int, float):
            raise ValueError("should be a number")
        return value


def _both_ends(value: Any) -> Any:
    return (value, value) if isinstance(value, int | float | str) else value


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("should be [low, high], but the first is the larger")
    return ends


Range = Annotated[tuple[float, float], BeforeValidator(_both_ends), AfterValidator(_ordered)]
"""[low, high], or one number for both."""
