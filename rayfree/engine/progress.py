"""Progress bars and messages, on standard error."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
LOG_EVERY = 10  # s, where there is no terminal to draw a bar on


@contextmanager
def progress(
    label: str, unit: str, total: int, done: int = 0, detail: Callable[[], str] = str
) -> Iterator[Callable[[int], None]]:
    """Yields a function that advances the bar. `detail` gives more to show beside it."""
    started = logged = time.monotonic()
    columns = (
        TextColumn(f"{label:12}"),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn(unit),
        TimeRemainingColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
    )
    count = done
    first: tuple[float, int] | None = None  # the time and the count of the first advance
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=total, completed=done, detail="")

        def advance(amount: int) -> None:
            nonlocal count, logged, first
            count += amount
            now = time.monotonic()
            bar.update(task, advance=amount, detail=detail())
            if amount and first is None:  # the wait for workers says nothing of their rate
                first = now, count
            if not console.is_terminal and count < total and now - logged > LOG_EVERY:
                logged = now
                line = f"{label}: {count:,} of {total:,} {unit}"
                if first and count > first[1]:
                    rate = (count - first[1]) / (now - first[0])
                    line += f", {rate:.3g} a second, {_span((total - count) / rate)} left"
                console.print("; ".join(filter(None, [line, detail()])))

        yield advance
    kept = f", {done:,} of them kept from before" if done else ""
    console.print(f"{label}: {count:,} {unit} in {time.monotonic() - started:.0f} s{kept}")


@contextmanager
def waiting(label: str, detail: Callable[[], str] = str) -> Iterator[None]:
    """Says every few seconds that some work of unknown length goes on, and at last what it took."""
    started = time.monotonic()
    is_over = threading.Event()

    def tell() -> None:
        while not is_over.wait(LOG_EVERY):
            line = f"{label}, {_span(time.monotonic() - started)} so far"
            console.print("; ".join(filter(None, [line, detail()])))

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
    if (taken := time.monotonic() - started) > LOG_EVERY:
        console.print(f"{label} took {_span(taken)}")


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
