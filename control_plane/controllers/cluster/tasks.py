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
        task.cancel()
        task.add_done_callback(_retrieve_error)
    raise Unavailable(cause)


async def all_of(*work: Awaitable[Result]) -> list[Result]:
    """Await all of it. The first error is raised as it is, once the rest has been cancelled.

    asyncio.gather would lose a cancellation that comes just as a part fails.
    """
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        if tasks:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_EXCEPTION)
        done = [each.result() for each in tasks if each.done()]
    finally:
        for each in tasks:
            each.cancel()
            each.add_done_callback(_retrieve_error)
        if running := [each for each in tasks if not each.done()]:
            await asyncio.wait(running)
    return done


def _retrieve_error(task: asyncio.Future[Any]) -> None:
    """Retrieve a task's error, so that asyncio does not log one that came too late to matter."""
    if not task.cancelled():
        task.exception()
