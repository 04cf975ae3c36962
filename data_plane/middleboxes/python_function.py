"""A user's Python function, in a process of its own, so that it can crash or hang alone."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

from data_plane.middleboxes.frames import MiddleboxFailed
from data_plane.middleboxes.python_worker import DROP, ERROR, MOST_BYTES
from topologies.model import Function

PATIENCE_S, _LOADING_S = 5.0, 60.0


class PythonFunction:
    """Calls wait for their answer, so the function takes no virtual time on the simulator."""

    def __init__(self, function: Function) -> None:
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        worker = [sys.executable, "-P", "-m", "data_plane.middleboxes.python_worker"]
        names = [name for name in (function.python, function.undo) if name]
        with theirs:
            self._process = subprocess.Popen(
                [*worker, str(theirs.fileno()), function.folder or ".", *names],
                stdin=subprocess.PIPE,
                stdout=sys.__stderr__,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )

    def wait_until_loaded(self) -> None:
        self._answer(_LOADING_S)

    def call(self, frame: bytes, is_undo: bool) -> bytes | None:
        with suppress(OSError):  # The missing answer says why.
            self._socket.send(bytes([is_undo]) + frame)
        return self._answer(PATIENCE_S)

    def close(self) -> None:
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.communicate()
        self._socket.close()

    def _answer(self, patience_s: float) -> bytes | None:
        self._socket.settimeout(patience_s)
        try:
            answer = self._socket.recv(MOST_BYTES)
        except TimeoutError:
            raise MiddleboxFailed(f"it gave no answer in {patience_s:g} s") from None
        except OSError:
            answer = b""
        if not answer:
            raise MiddleboxFailed("its process ended")
        if answer[:1] == ERROR:
            raise MiddleboxFailed(answer[1:].decode(errors="replace"))
        return None if answer[:1] == DROP else answer[1:]
