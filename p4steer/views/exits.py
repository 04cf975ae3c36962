"""How a command ends: its exit status, its error message, and signals."""

import asyncio
import signal
import sys
from collections.abc import Awaitable, Iterator
from contextlib import contextmanager
from typing import NoReturn, TypeVar

import typer

from control_plane.errors import AlgorithmFailed, ControlError, InvalidPlan
from data_plane.child import ProcessFailed
from data_plane.errors import SwitchFailed
from p4src.compiler import CompileError
from p4steer_base.errors import InputError

Result = TypeVar("Result")

FAILED, BAD_INPUT = 1, 2


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Turn each error that is not a bug into a message and an exit status."""
    try:
        yield
    except (InputError, CompileError) as error:
        _exit(BAD_INPUT, *str(error).splitlines())
    except AlgorithmFailed as error:
        _exit(FAILED, str(error))
    except InvalidPlan as error:
        _exit(FAILED, *(f"the plan is invalid: {line}" for line in str(error).splitlines()))
    except KeyboardInterrupt:
        _exit(128 + signal.SIGINT, "stopped by SIGINT")
    except BrokenPipeError:
        raise  # Typer ends quietly when the reader of its output has left.
    except (ControlError, ProcessFailed, SwitchFailed, OSError) as error:
        _exit(FAILED, f"the run failed: {error}")


def interruptible(work: Awaitable[Result]) -> Result:
    """Run `work` to its end. A signal cancels it, so that it stops what it has started."""
    received: list[int] = []

    async def main() -> Result:
        task = asyncio.ensure_future(work)

        def cancel(number: int) -> None:
            if not received:
                received.append(number)
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) is not signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, cancel, number)
        return await task

    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        _exit(128 + received[0], f"stopped by {signal.Signals(received[0]).name}")


def _exit(status: int, *messages: str) -> NoReturn:
    for message in messages:
        print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(status)
