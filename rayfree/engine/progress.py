"""Progress bars and messages, on standard error."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
LOG_EVERY = 30  # s, where there is no terminal to draw a bar on


@contextmanager
def progress(label: str, unit: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar."""
    started = logged = time.monotonic()
    columns = (
        TextColumn(f"{label:12}"),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn(unit),
        TimeRemainingColumn(),
    )
    count = done
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=total, completed=done)

        def advance(amount: int) -> None:
            nonlocal count, logged
            count += amount
            bar.advance(task, amount)
            if not console.is_terminal and count < total and time.monotonic() - logged > LOG_EVERY:
                logged = time.monotonic()
                console.print(f"{label}: {count:,} of {total:,} {unit}")

        yield advance
    kept = f", {done:,} of them kept from before" if done else ""
    console.print(f"{label}: {count:,} {unit} in {time.monotonic() - started:.0f} s{kept}")
