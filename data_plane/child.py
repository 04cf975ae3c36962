"""A Python module run as a process that cannot outlive its parent."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from data_plane.fork_server import ForkedProcess, ForkServer

# OpenBLAS reads this when it is first imported. The fork server must have no threads.
_LIBRARY_SETTINGS = {"OPENBLAS_NUM_THREADS": "1"}
_EXIT_TIMEOUT_S = 20.0
_LOG_TAIL_CHARACTERS = 3000


def use_library_settings() -> None:
    """Set the libraries' environment variables in this process, unless the user has set them."""
    for name, value in _LIBRARY_SETTINGS.items():
        os.environ.setdefault(name, value)


class ProcessFailed(Exception):
    """A part of the testbed stopped unasked."""


@dataclass(frozen=True)
class Child:
    name: str
    process: asyncio.subprocess.Process | ForkedProcess
    log: Path

    @property
    def has_ended(self) -> bool:
        return self.process.returncode is not None

    @property
    def was_killed(self) -> bool:
        return (self.process.returncode or 0) < 0

    def kill(self) -> None:
        self.process.kill()

    async def wait(self) -> None:
        await self.process.wait()

    async def watch(self) -> None:
        """Raise ProcessFailed, with the process's standard error, once it has ended."""
        await self.process.wait()
        raise self.failure()

    def failure(self) -> ProcessFailed:
        return ProcessFailed(describe_exit(self.name, self.process.returncode or 0, self.log))


@dataclass(frozen=True)
class Task:
    """What stands for a Child where everything runs in one process."""

    name: str
    future: asyncio.Future[None]

    @property
    def has_ended(self) -> bool:
        return self.future.done()

    @property
    def was_killed(self) -> bool:
        return self.future.cancelled()

    def kill(self) -> None:
        self.future.cancel()

    async def wait(self) -> None:
        await asyncio.wait([self.future])

    async def stop(self) -> None:
        self.kill()
        await asyncio.gather(self.future, return_exceptions=True)

    def failure(self) -> BaseException:
        error = None if self.was_killed else self.future.exception()
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        return error or ProcessFailed(f"{self.name} stopped")


def describe_exit(name: str, status: int, log: Path) -> str:
    how = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"exited with {status}"
    try:
        output = log.read_text(errors="replace").strip()[-_LOG_TAIL_CHARACTERS:]
    except OSError:
        output = ""
    return f"{name} {how}" + (f":\n{output}" if output else "")


class _SharedServer:
    """One fork server for this process, which lasts while anything uses it."""

    def __init__(self) -> None:
        self._server: ForkServer | None = None
        self._users, self._lock = 0, threading.Lock()

    @contextmanager
    def used(self) -> Iterator[ForkServer]:
        with self._lock:
            if self._server is None or self._server.has_ended:
                self._stop()
                self._server = ForkServer({**os.environ, **_LIBRARY_SETTINGS})
            server, self._users = self._server, self._users + 1
        try:
            yield server
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._stop()

    def _stop(self) -> None:
        if self._server:
            self._server.close()
        self._server = None


_FORK_SERVER = _SharedServer()


@contextmanager
def preloading(*modules: str) -> Iterator[None]:
    """Import, on another core and from now on, what the children started in this block need."""
    with _FORK_SERVER.used() as server:
        for module in modules:
            server.preload(module)
        yield


@asynccontextmanager
async def child_process(
    name: str,
    module: str,
    arguments: Sequence[str],
    log: Path,
    *,
    prefix: Sequence[str] = (),
    pass_fds: Sequence[int] = (),
    environment: Mapping[str, str] | None = None,
) -> AsyncIterator[Child]:
    """Run `python -m module`, whose `main` must exit when its standard input closes.

    That happens however the parent ends, even by SIGKILL. The child has a session of its own, so
    Ctrl-C reaches only the parent, which then stops everything in order. Unless it is to run under
    a command `prefix`, it is forked from a server that has imported the module.
    """
    process: asyncio.subprocess.Process | ForkedProcess
    environment = {**os.environ, **_LIBRARY_SETTINGS, **(environment or {})}
    with ExitStack() as stack:
        reading, writing = os.pipe()
        lifeline = stack.enter_context(os.fdopen(writing, "wb"))
        with os.fdopen(reading, "rb"), log.open("wb") as output:
            if prefix:
                process = await asyncio.create_subprocess_exec(
                    *(*prefix, sys.executable, "-P", "-m", module, *arguments),
                    stdin=reading,
                    stdout=output,
                    stderr=output,
                    env=environment,
                    pass_fds=pass_fds,
                    start_new_session=True,
                )
            else:
                standard = {0: reading, 1: output.fileno(), 2: output.fileno()}
                process = await stack.enter_context(_FORK_SERVER.used()).fork(
                    module, arguments, environment, standard | {n: n for n in pass_fds}
                )
        try:
            yield Child(name, process, log)
        finally:
            lifeline.close()
            try:
                await asyncio.wait_for(process.wait(), _EXIT_TIMEOUT_S)
            except TimeoutError:
                with suppress(ProcessLookupError):
                    process.kill()
                await process.wait()
