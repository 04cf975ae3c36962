"""An asyncio event loop in virtual time.

Where an ordinary loop would sleep until its next timer, this one lets the network run up to it.
"""

import asyncio
import selectors
import threading
from collections import deque
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

Result = TypeVar("Result")

PS_A_SECOND = 10**12
_LONGEST_IDLE_S = 3600.0


class VirtualLoop(asyncio.SelectorEventLoop):
    """Work that is handed to a thread, which is planning, takes no virtual time.

    `advance` takes a time in picoseconds, runs the network up to it or until something there needs
    the loop, and leaves the time that it reached in `now_ps`.
    """

    def __init__(self) -> None:
        self.now_ps = 0
        self.advance: Callable[[int], None] = self.skip_to
        self._jobs: deque[threading.Thread] = deque()
        self._working = 0
        super().__init__(_Selector(self._idle))
        self._clock_resolution = 1e-9  # asyncio would take this machine's.

    def time(self) -> float:
        return self.now_ps / PS_A_SECOND

    def skip_to(self, time_ps: int) -> None:
        self.now_ps = time_ps

    def run_in_executor(  # type: ignore[override]
        self, executor: Any, function: Callable[..., Result], *arguments: Any
    ) -> asyncio.Future[Result]:
        outcome: Future[Result] = Future()

        def work() -> None:
            if outcome.set_running_or_notify_cancel():
                _settle(outcome, lambda: function(*arguments))

        self._jobs.append(threading.Thread(target=work, daemon=True))
        result = asyncio.wrap_future(outcome, loop=self)
        self._working += 1
        result.add_done_callback(self._job_ended)
        return result

    def _job_ended(self, _: object) -> None:
        self._working -= 1

    def _idle(self, timeout_s: float | None) -> bool:
        """Pass the time, or say that a thread must be waited for.

        A job starts only when nothing else is ready, so the order of events never depends on how
        long it takes.
        """
        if self._jobs:
            self._jobs.popleft().start()
        if not self._working:
            self.advance(self.now_ps + max(1, round((timeout_s or _LONGEST_IDLE_S) * PS_A_SECOND)))
        return bool(self._working)


class _Selector(selectors.DefaultSelector):
    def __init__(self, idle: Callable[[float | None], bool]) -> None:
        super().__init__()
        self._idle = idle

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        return super().select() if timeout != 0 and self._idle(timeout) else []


async def in_virtual_time(work: Coroutine[Any, Any, Result]) -> Result:
    """Run `work` on a VirtualLoop in a thread of its own. Cancelling this cancels that."""
    loop, outcome = VirtualLoop(), Future[Result]()
    task = loop.create_task(work)

    async def finish() -> Result:
        return await task

    def run() -> Result:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.run(finish())

    outcome.set_running_or_notify_cancel()
    threading.Thread(target=_settle, args=(outcome, run), daemon=True).start()
    result = asyncio.wrap_future(outcome)
    try:
        return await asyncio.shield(result)
    finally:
        if not outcome.done():
            with suppress(RuntimeError):  # It has just ended by itself.
                loop.call_soon_threadsafe(task.cancel)
            await asyncio.gather(result, return_exceptions=True)


def _settle(outcome: Future[Result], function: Callable[[], Result]) -> None:
    try:
        outcome.set_result(function())
    except BaseException as error:  # noqa: BLE001 - whoever waits for the outcome gets it
        outcome.set_exception(error)
