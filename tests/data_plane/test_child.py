"""Child processes, which are forked from a server."""

import asyncio
import os
import socket
import sys

import psutil
import pytest

from data_plane.child import ProcessFailed, _SharedServer, child_process, preloading
from tests.commands import ROOT


def main():
    """The child of these tests."""
    match sys.argv[1:]:
        case ["raise"]:
            raise ValueError("a bug")
        case ["tell", descriptor]:
            others = len(psutil.Process().net_connections("unix")) - 1
            os.write(int(descriptor), f"{os.environ['WORD']} {others} {os.getsid(0)}".encode())
    os.read(0, 1)


@pytest.fixture
def start(tmp_path, monkeypatch):
    """With a server of the test's own, which can import this module."""
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setattr("data_plane.child._FORK_SERVER", _SharedServer())
    return lambda *arguments, module=__name__, **options: child_process(
        "it", module, arguments, tmp_path / "log", **options
    )


def test_a_child_gets_its_own_settings_and_none_of_its_siblings_sockets(runner, start):
    async def run():
        ours, theirs = socket.socketpair()
        number = theirs.fileno()
        telling = start("tell", str(number), pass_fds=[number], environment={"WORD": "hello"})
        with ours, theirs:
            async with start(), telling as child:
                told = await asyncio.to_thread(ours.recv, 100)
                words = psutil.Process(child.process.pid).cmdline()
        # The one other socket is that on which its own exit is reported.
        assert told.decode() == f"hello 1 {child.process.pid}"
        assert words[-3:] == [__name__, "tell", str(number)]
        assert child.process.returncode == 0

    runner.run(run())


@pytest.mark.parametrize(
    ("module", "cause"), [(__name__, "ValueError: a bug"), ("absent", "No module named 'absent'")]
)
def test_a_child_that_fails_leaves_its_traceback(runner, start, module, cause):
    async def run():
        async with start("raise", module=module) as child:
            await child.watch()

    with pytest.raises(ProcessFailed, match=f"(?s)it exited with 1:.*{cause}"):
        runner.run(run())


def test_children_outlast_the_server_and_their_end_is_still_seen(runner, start):
    async def run():
        async with start() as first:
            server = psutil.Process(first.process.pid).parent()
            server.kill()
            while server.status() != psutil.STATUS_ZOMBIE:
                await asyncio.sleep(0.01)
            async with start() as second:
                assert not first.has_ended
                second.kill()
                await second.wait()
                assert second.was_killed
        assert first.has_ended

    with preloading():
        runner.run(run())
