"""How a command ends: its exit status, its error message, and signals."""

import signal
import sys
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, TypeVar

import typer

from control_plane.errors import AlgorithmFailed, ControlError, InvalidPlan
from data_plane.child import ProcessFailed
from data_plane.errors import SwitchFailed
from p4src.compiler import CompileError
from p4steer_base.errors import InputError
from p4steer_base.running import run_blocking

Result = TypeVar("Result")

FAILED, BAD_INPUT = 1, 2
_ENDING_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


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


def interruptible(work: Coroutine[Any, Any, Result]) -> Result:
    """Run `work` to its end. The first signal cancels it, so that it stops what it has started."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise KeyboardInterrupt

    signals = (e for e in _ENDING_SIGNALS if signal.getsignal(e) is not signal.SIG_IGN)
    before = {each: signal.signal(each, interrupt) for each in signals}
    try:
        return run_blocking(work)
    except KeyboardInterrupt:
        _exit(128 + received[0], f"stopped by {signal.Signals(received[0]).name}")
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


def _exit(status: int, *messages: str) -> NoReturn:
    for message in messages:
        print(f"error: {message}", file=sys.stderr)
    raise typer.Exit(status)
