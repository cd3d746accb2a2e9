"""How far a training is. It has a file of its own, so that its actor imports nothing heavy."""

import asyncio
from contextlib import suppress

LONGEST_WAIT = 20.0  # s; after that, only Ray Data's own limit on memory holds a maker back


class Pace:
    """It holds the makers of blocks back until training needs them.

    Ray Data would do that too, but its scheduler never sleeps while no task runs, which costs a
    core.
    """

    def __init__(self) -> None:
        self.used = 0
        self.latest: tuple[int, float] | None = None
        self.changed = asyncio.Condition()

    async def note_used(self, blocks: int, steps: int, loss: float) -> None:
        self.used = blocks
        self.latest = steps, loss
        async with self.changed:
            self.changed.notify_all()

    async def progress(self) -> tuple[int, float] | None:
        """Returns the steps so far and the latest loss, once the workers have begun."""
        return self.latest

    async def wait_for(self, blocks: int) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_WAIT), self.changed:
                await self.changed.wait_for(lambda: self.used >= blocks)
