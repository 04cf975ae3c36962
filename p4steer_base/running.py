"""Running a coroutine on an event loop in a thread of its own."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")


def run_blocking(
    work: Coroutine[Any, Any, Result], loop: asyncio.AbstractEventLoop | None = None
) -> Result:
    """Run `work` to its end from plain code, even in a notebook, whose own loop is running.

    Ctrl-C cancels it, and is raised once it has stopped what it started. A given `loop` stays open.
    """
    outcome, cancel = start(work, loop or asyncio.new_event_loop(), closes=loop is None)
    try:
        return outcome.result()
    finally:
        cancel()
        wait([outcome])


def start(
    work: Coroutine[Any, Any, Result], loop: asyncio.AbstractEventLoop, closes: bool = True
) -> tuple[Future[Result], Callable[[], None]]:
    """Gives what `work` will return or raise, and a function that cancels it from any thread."""
    task, outcome = loop.create_task(work), Future[Result]()

    def run() -> Result:
        if not closes:
            return loop.run_until_complete(task)
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.run(asyncio.wait_for(task, None))

    def cancel() -> None:
        with suppress(RuntimeError):  # It has ended, and its loop is closed.
            loop.call_soon_threadsafe(task.cancel)

    outcome.set_running_or_notify_cancel()
    threading.Thread(target=settle, args=(outcome, run), daemon=True).start()
    return outcome, cancel


def settle(outcome: Future[Result], function: Callable[[], Result]) -> None:
    """Give a future what a function returns or raises."""
    try:
        outcome.set_result(function())
    except BaseException as error:  # noqa: BLE001 - whoever waits for the outcome gets it
        outcome.set_exception(error)
