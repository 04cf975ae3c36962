"""A process that imports modules once, and forks a copy of itself for each that is to be run.

Importing is most of what it costs to start a controller. The command cannot fork itself, because
it has threads. multiprocessing's fork server would run the user's script again in every child.
"""

import asyncio
import fcntl
import gc
import json
import os
import resource
import selectors
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

from setproctitle import setproctitle

_LONGEST_REQUEST_BYTES, _MOST_DESCRIPTORS = 1 << 17, 16
# What a process is taken to have exited with if the server, its parent, has died before it.
_UNKNOWN_STATUS = 255


class ForkedProcess:
    """A child of the fork server, with the methods of asyncio's Process that the testbed uses."""

    def __init__(self, pid: int, reports: socket.socket) -> None:
        self.pid = pid
        self.returncode: int | None = None
        self._reports, self._has_ended = reports, asyncio.Event()
        asyncio.get_running_loop().add_reader(reports, self._on_exit)

    def kill(self) -> None:
        if self.returncode is not None:
            raise ProcessLookupError
        os.kill(self.pid, signal.SIGKILL)

    async def wait(self) -> int:
        await self._has_ended.wait()
        assert self.returncode is not None
        return self.returncode

    def _on_exit(self) -> None:
        asyncio.get_running_loop().remove_reader(self._reports)
        with self._reports:
            self.returncode = int(self._reports.recv(16) or _UNKNOWN_STATUS)
        self._has_ended.set()


class ForkServer:
    """The server as its parent sees it. It exits when the parent does, however that ends."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._environment = environment
        self._requests, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,
            )

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def preload(self, module: str) -> None:
        with suppress(OSError):  # The next fork says that the server has gone.
            self._requests.send(json.dumps({"module": module}).encode())

    async def fork(
        self,
        module: str,
        arguments: Sequence[str],
        environment: Mapping[str, str],
        descriptors: Mapping[int, int],
    ) -> ForkedProcess:
        """Call the module's `main` in a new process, with `arguments` as its command line.

        `descriptors` maps the new process's to ours.
        """
        request = {
            "module": module,
            "arguments": list(arguments),
            "folder": str(Path.cwd()),
            "unset": list(self._environment.keys() - environment.keys()),
            "set": dict(environment.items() - self._environment.items()),
            "descriptors": list(descriptors),
            "open_files": resource.getrlimit(resource.RLIMIT_NOFILE),
        }
        reports, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        try:
            with theirs:
                sent = [theirs.fileno(), *descriptors.values()]
                socket.send_fds(self._requests, [json.dumps(request).encode()], sent)
            reports.setblocking(False)
            if not (pid := await asyncio.get_running_loop().sock_recv(reports, 16)):
                raise ChildProcessError(f"the fork server stopped before it had started {module}")
        except BaseException:
            reports.close()
            raise
        return ForkedProcess(int(pid), reports)

    def close(self) -> None:
        """Kill the server. It may be in the middle of an import, so it is not asked to exit."""
        self._requests.close()
        self._process.kill()
        self._process.wait()


def _serve() -> None:
    """Each child has a socket, on which its pid and then its exit status are reported."""
    gc.disable()  # Imports leave next to no garbage.
    requests, reports = socket.socket(fileno=0), dict[int, socket.socket]()
    woken, waking = socket.socketpair()
    waking.setblocking(False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.set_wakeup_fd(waking.fileno(), warn_on_full_buffer=False)
    selector = selectors.PollSelector()
    for each in (requests, woken):
        selector.register(each, selectors.EVENT_READ)
    while True:
        if selector.select()[0][0].fileobj is woken:
            woken.recv(4096)
            _report_exits(reports)
            continue
        text, received, _, _ = socket.recv_fds(requests, _LONGEST_REQUEST_BYTES, _MOST_DESCRIPTORS)
        if not text:
            os._exit(0)
        request = json.loads(text)
        with suppress(Exception):  # The child tries again, and has a log to tell of the error in.
            _imported(request["module"])
        if not received:
            continue
        report = socket.socket(fileno=received.pop(0))
        if not (pid := os.fork()):
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            for each in (requests, woken, waking, *reports.values()):
                each.close()
            # The child keeps its own report open, so that its end is seen even without the server.
            _become(request, report.detach(), received)
        for descriptor in received:
            os.close(descriptor)
        reports[pid] = report
        with suppress(OSError):
            report.send(str(pid).encode())


def _imported(name: str) -> ModuleType:
    """The module that `python -m name` would run."""
    module = import_module(name)
    return import_module(f"{name}.__main__") if hasattr(module, "__path__") else module


def _report_exits(reports: dict[int, socket.socket]) -> None:
    for pid in list(reports):
        ended, status = os.waitpid(pid, os.WNOHANG)
        if ended:
            with reports.pop(pid) as report, suppress(OSError):
                report.send(str(os.waitstatus_to_exitcode(status)).encode())


def _become(request: dict[str, Any], report: int, received: list[int]) -> NoReturn:
    status = 1
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, request["open_files"])
        _renumber(report, dict(zip(request["descriptors"], received, strict=True)))
        os.setsid()
        os.chdir(request["folder"])
        os.environ.update(request["set"])
        for name in request["unset"]:
            del os.environ[name]
        gc.freeze()  # A collection would write to every shared page, and so copy it.
        gc.enable()
        module = _imported(request["module"])
        sys.argv = [request["module"], *request["arguments"]]
        # `ps` tells the children apart, as if each had been started by this command.
        setproctitle(" ".join([*sys.orig_argv[:-1], request["module"], *request["arguments"]]))
        module.main()
        status = 0
    except BaseException:  # noqa: BLE001 - nothing may return into the server's loop
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)


def _renumber(kept: int, wanted: Mapping[int, int]) -> None:
    """Give each descriptor its wanted number, which another of them may have now."""
    above, moved = max(wanted) + 1, {}
    for descriptor in (kept, *wanted.values()):
        moved[descriptor] = fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, above)
        os.close(descriptor)
    for number, descriptor in wanted.items():
        os.dup2(moved[descriptor], number)
        os.close(moved[descriptor])


if __name__ == "__main__":
    _serve()
