"""An asyncio event loop in virtual time.

Where an ordinary loop would sleep until its next timer, this one lets the network run up to it.
"""

import asyncio
import gc
import itertools
import selectors
import threading
from collections import deque
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Future
from contextvars import Context, ContextVar
from functools import partial
from typing import Any, TypeVar

from p4steer_base.running import settle, start

Result = TypeVar("Result")

PS_A_SECOND = 10**12
RESOLUTION_PS = 1000
"""The loop takes a timer to be due this long before its time."""
_LONGEST_IDLE_S = 3600.0
# A large network is a million objects that live long, and each full collection walks them all.
_ALLOCATIONS_A_COLLECTION = 50_000
PROCESS = ContextVar[str]("process")
"""Set in a task that stands for a process, and so in all that it starts."""


class VirtualLoop(asyncio.SelectorEventLoop):
    """Work that is handed to a thread, which is planning, takes no virtual time.

    `advance` takes a time in picoseconds, runs the network up to it or until something there needs
    the loop, and leaves the time that it reached in `now_ps`.
    """

    _ready: deque[Any]

    def __init__(self) -> None:
        self.now_ps = 0
        self.advance: Callable[[int], None] = self.skip_to
        self._jobs: deque[tuple[threading.Thread, asyncio.Future[Any]]] = deque()
        self._running: asyncio.Future[Any] | None = None
        super().__init__(_Selector(self._idle))
        self._clock_resolution = RESOLUTION_PS / PS_A_SECOND  # asyncio would take this machine's.
        self._numbers = itertools.count()

    def time(self) -> float:
        return self.now_ps / PS_A_SECOND

    def run_forever(self) -> None:
        usual = gc.get_threshold()
        gc.set_threshold(usual[0] and max(usual[0], _ALLOCATIONS_A_COLLECTION), *usual[1:])
        try:
            super().run_forever()
        finally:
            if usual[0] < _ALLOCATIONS_A_COLLECTION:  # Or another thread's loop will put it back.
                gc.set_threshold(*usual)

    def create_task(self, coro: Any, **options: Any) -> asyncio.Task[Any]:
        return _Task(next(self._numbers), coro, loop=self, **options)

    def skip_to(self, time_ps: int) -> None:
        self.now_ps = time_ps

    def run_in_executor(  # type: ignore[override]
        self, executor: Any, function: Callable[..., Result], *arguments: Any
    ) -> asyncio.Future[Result]:
        outcome: Future[Result] = Future()

        def work() -> None:
            if outcome.set_running_or_notify_cancel():
                settle(outcome, lambda: function(*arguments))

        # The job belongs to no process, so that it ends even if the one that waits for it freezes.
        result = Context().run(partial(asyncio.wrap_future, outcome, loop=self))
        self._jobs.append((threading.Thread(target=work, daemon=True), result))
        return result

    def freeze(self, process: str) -> None:
        """Hold back every callback of the tasks whose PROCESS is this, as SIGSTOP would."""
        if not isinstance(self._ready, _Ready):
            self._ready = _Ready(self._ready)
        self._ready.frozen.setdefault(process, [])

    def is_frozen(self, process: str | None) -> bool:
        return isinstance(self._ready, _Ready) and process in self._ready.frozen

    def wake(self, process: str) -> None:
        if isinstance(self._ready, _Ready):
            self._ready.extend(self._ready.frozen.pop(process, ()))

    def _idle(self, timeout_s: float | None) -> bool:
        """Pass the time, or say that a thread must be waited for.

        A job starts only when nothing else is ready or running, so the order of events never
        depends on how long it takes.
        """
        while self._jobs and (self._running is None or self._running.done()):
            thread, self._running = self._jobs.popleft()
            thread.start()
        if self._running and not self._running.done():
            return True
        self.advance(self.now_ps + max(1, round((timeout_s or _LONGEST_IDLE_S) * PS_A_SECOND)))
        return False


class _Task(asyncio.Task[Any]):
    """asyncio keeps tasks in sets. With this hash their order does not depend on addresses."""

    def __init__(self, number: int, coroutine: Any, **options: Any) -> None:
        self._number = number
        super().__init__(coroutine, **options)

    def __hash__(self) -> int:
        return self._number


class _Ready(deque[Any]):
    """The loop's queue of callbacks, which sets those of frozen processes aside."""

    def __init__(self, handles: Iterable[Any]) -> None:
        super().__init__(handles)
        self.frozen: dict[str | None, list[Any]] = {}

    def append(self, handle: Any) -> None:
        if (held := self.frozen.get(handle._context.get(PROCESS))) is None:
            super().append(handle)
        else:
            held.append(handle)


class _Selector(selectors.DefaultSelector):
    def __init__(self, idle: Callable[[float | None], bool]) -> None:
        super().__init__()
        self._idle = idle

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        return super().select() if timeout != 0 and self._idle(timeout) else []


async def in_virtual_time(work: Coroutine[Any, Any, Result]) -> Result:
    """Run `work` on a VirtualLoop in a thread of its own. Cancelling this cancels that."""
    outcome, cancel = start(work, VirtualLoop())
    result = asyncio.wrap_future(outcome)
    try:
        return await asyncio.shield(result)
    finally:
        if not outcome.done():
            cancel()
            await asyncio.gather(result, return_exceptions=True)
