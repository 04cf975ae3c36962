"""The process of a user's Python function. Each message to it is answered by one."""

import os
import runpy
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path

# An answer's first byte.
FRAME, DROP, ERROR = b"f", b"d", b"e"
MOST_BYTES = 1 << 16


def _load(name: str, run: Callable[[str], dict[str, object]]) -> Callable[[bytes], object]:
    file, _, function = name.rpartition(":")
    sys.path.append(str(Path(file).absolute().parent))
    if not callable(found := run(file).get(function)):
        raise LookupError(f"{file} has no function {function}")
    return found


def _answer(result: object) -> bytes:
    if result is None:
        return DROP
    if not isinstance(result, bytes | bytearray):
        raise TypeError(f"it must return bytes or None, not {type(result).__name__}")
    return (FRAME + result)[:MOST_BYTES]


def _describe(error: BaseException) -> str:
    """The error, and the line of the user's code that raised it."""
    steps = traceback.extract_tb(error.__traceback__)
    theirs = [s for s in steps if s.filename != __file__ and not s.filename.startswith("<")]
    place = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}"[:500] + place


def _end_with_parent() -> None:
    os.read(0, 1)
    os.killpg(0, signal.SIGKILL)


def main() -> None:
    descriptor, folder, *names = sys.argv[1:]
    channel = socket.socket(fileno=int(descriptor))
    channel.set_inheritable(False)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        os.chdir(folder)
        run = cache(runpy.run_path)
        functions = [_load(name, run) for name in names]
        channel.send(DROP)
        while message := channel.recv(MOST_BYTES):
            channel.send(_answer(functions[message[0]](message[1:])))
    except BaseException as error:  # noqa: BLE001 - the user's code may raise anything
        channel.send(ERROR + _describe(error).encode(errors="replace"))


if __name__ == "__main__":
    main()
