"""The errors that a user is meant to read."""

import sys
from collections.abc import Iterable
from difflib import get_close_matches
from functools import cache


class InputError(ValueError):
    """Bad input. The message names the place and the cause; commands exit with 2."""


class RunError(RuntimeError):
    """Good input, but the work could not be finished; commands exit with 1."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    known = list(known)
    close = get_close_matches(word.lower(), known, n=1)
    return f'Did you mean "{close[0]}"?' if close else f"Choose from: {', '.join(known)}."


@cache
def warn_once(message: str) -> None:
    """On standard error, once in a process."""
    print(f"warning: {message}", file=sys.stderr)
