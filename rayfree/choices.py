"""The record of what was left to the data: each choice, its value, and why."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from rayfree.settings import AUTO, Auto, Settings

T = TypeVar("T")
GIVEN = "the job says so"


class Choice(Settings):
    """`name` is the setting that overrides it."""

    name: str
    value: Any
    why: str

    @property
    def shown(self) -> str:
        """Returns the value, as a job file would have it."""
        if isinstance(self.value, bool):
            return str(self.value).lower()
        if isinstance(self.value, tuple | list):
            return f"[{', '.join(map(str, self.value))}]"
        return f"{self.value:.4g}" if isinstance(self.value, float) else str(self.value)

    def __str__(self) -> str:
        return f"{self.name} = {self.shown} ({self.why})"


class Chooser:
    """Settles settings one by one, and keeps the record."""

    def __init__(self, earlier: Iterable[Choice] = ()) -> None:
        self._choices = {choice.name: choice for choice in earlier}

    def settle(self, name: str, given: T | Auto, value: T, why: str) -> T:
        """Returns the job's own value; or, where it says `auto`, this `value`."""
        return self.measure(name, given, lambda: (value, why))

    def settle_once(self, name: str, given: T | Auto, value: T, why: str) -> None:
        """Acts as `settle`, but `auto` keeps an earlier choice."""
        if given != AUTO or name not in self._choices:
            self.settle(name, given, value, why)

    def measure(self, name: str, given: T | Auto, decide: Callable[[], tuple[T, str]]) -> T:
        """Acts as `settle`, for a value and a reason that take work to find."""
        choice: tuple[Any, str] = decide() if given == AUTO else (given, GIVEN)
        value, why = choice
        self._choices[name] = Choice(name=name, value=value, why=why)
        return value

    @property
    def record(self) -> tuple[Choice, ...]:
        return tuple(self._choices.values())


def values_of(record: Iterable[Choice]) -> dict[str, Any]:
    """Returns each choice's value, by the name of its setting."""
    return {choice.name: choice.value for choice in record}
