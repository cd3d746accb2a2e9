"""The errors that a user is meant to read."""

import re
import sys
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cache

_SWITCHES = ("overwrite", "first-hits", "estimate-time", "per-file", "native")
_MAPPINGS = {"map": "map", "unit": "units", "option": "options", "set": "set", "fix": "fix"}
_FLAG = re.compile(
    r"(?<![^\s(])--(?P<flag>[a-z][a-z-]*)"
    r"(?: (?P<key>[\w.]+)=(?P<value>…|\w+(?:[.,]\w+)*)| "
    r"(?P<word>true|triggered|digitised|exact)\b)?"
)


class InputError(ValueError):
    """Bad input. The message names the place and the cause; commands exit with 2.

    A message names options as the command line has them. `str` gives them as Python's arguments.
    """

    @property
    def for_shell(self) -> str:
        """Returns the message with its flags as they are."""
        return super().__str__()

    def __str__(self) -> str:
        return _FLAG.sub(_as_argument, self.for_shell)


class CommandError(InputError):
    """A fault in a command line that was handed over as such, so that its flags stay flags."""

    def __str__(self) -> str:
        return self.for_shell


class RunError(RuntimeError):
    """Good input, but the work could not be finished; commands exit with 1."""


def _as_argument(match: re.Match[str]) -> str:
    flag = match["flag"]
    name = _MAPPINGS.get(flag, flag.replace("-", "_"))
    if match["key"]:
        value = "None" if match["value"] == "null" else f'"{match["value"]}"'
        return f'`{name}={{"{match["key"]}": {value}}}`'
    if match["word"]:
        return f'`{name}="{match["word"]}"`'
    return f"`{name}=True`" if flag in _SWITCHES else f"`{name}`"


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that offers the nearest known word, or else lists them."""
    known = list(known)
    spelt = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), spelt, n=1)
    return f'Did you mean "{spelt[close[0]]}"?' if close else f"Choose from: {', '.join(known)}."


def spelling_in(known: Iterable[str], name: str) -> str:
    """Returns the known name that differs from this one in letter case at most; else this one."""
    known = list(known)
    alike = [other for other in known if other.lower() == name.lower()]
    return alike[0] if alike and name not in known else name


@cache
def warn_once(message: str) -> None:
    """Prints a warning on standard error, once in a process."""
    print(f"warning: {message}", file=sys.stderr)
