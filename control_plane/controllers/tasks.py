"""Two ways to wait for several things that leave no task behind."""

import asyncio
from collections.abc import Awaitable
from typing import Any, TypeVar

from control_plane.errors import Unavailable

Result = TypeVar("Result")


async def unless(event: asyncio.Future[Any], work: Awaitable[Result], cause: str) -> Result:
    """Await `work`, but give it up and raise Unavailable if `event` comes first."""
    task = asyncio.ensure_future(work)
    try:
        await asyncio.wait([task, event], return_when=asyncio.FIRST_COMPLETED)
        if task.done() and not task.cancelled():
            return task.result()
    finally:
        if not task.cancel() and not task.cancelled():
            task.exception()  # Seen, also if this was cancelled just as it ended.
    raise Unavailable(cause)


async def first_to_fail(*work: Awaitable[None]) -> None:
    """Run all of it, until one part raises. Unlike a TaskGroup, this raises that error itself."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        await asyncio.gather(*tasks)
    finally:
        for each in tasks:
            each.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
