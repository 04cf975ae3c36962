"""A Python module run as a process that cannot outlive its parent."""

import asyncio
import os
import signal
import sys
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# gRPC and OpenBLAS read these when they are first imported.
_LIBRARY_SETTINGS = {
    "GRPC_VERBOSITY": "ERROR",
    "GRPC_ENABLE_FORK_SUPPORT": "0",
    "OPENBLAS_NUM_THREADS": "1",
}
_EXIT_TIMEOUT_S = 20.0
_LOG_TAIL_CHARACTERS = 3000


def use_library_settings() -> None:
    """In this process, but for those that the user has set."""
    for name, value in _LIBRARY_SETTINGS.items():
        os.environ.setdefault(name, value)


class ProcessFailed(Exception):
    """A part of the testbed stopped unasked."""


@dataclass(frozen=True)
class Child:
    name: str
    process: asyncio.subprocess.Process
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
    """Run `python -m module`. The module must exit when its standard input closes.

    That happens however the parent ends, even by SIGKILL. The child has a session of its own, so
    Ctrl-C reaches only the parent, which then stops everything in order.
    """
    with log.open("wb") as output:
        process = await asyncio.create_subprocess_exec(
            *prefix,
            *(sys.executable, "-P", "-m", module, *arguments),
            stdin=asyncio.subprocess.PIPE,
            stdout=output,
            stderr=output,
            env={**os.environ, **_LIBRARY_SETTINGS, **(environment or {})},
            pass_fds=pass_fds,
            start_new_session=True,
        )
    try:
        yield Child(name, process, log)
    finally:
        assert process.stdin is not None
        process.stdin.close()
        try:
            await asyncio.wait_for(process.wait(), _EXIT_TIMEOUT_S)
        except TimeoutError:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
