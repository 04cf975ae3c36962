"""However a run ends, it says why and leaves nothing behind."""

import signal
import subprocess
import tempfile
from pathlib import Path

import psutil
import pytest

from tests.commands import P4STEER, inputs
from tests.test_cli import HEADER, NETWORK


@pytest.fixture
def long_run(tmp_path, backend):
    """A run that has begun to send packets, with its processes and its private folder's parent."""
    flows = HEADER + "0,f,a,d,0.001,1,\n0,g,a,d,90,1,\n0,h,a,d,0.001,20,\n"
    arguments = ["run", *inputs(tmp_path, NETWORK, flows), "--backend", backend.name]
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(
            ["env", f"TMPDIR={scratch}", "PYTHONUNBUFFERED=1", *P4STEER, *arguments],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process,
    ):
        try:
            assert any("sending packets" in line for line in process.stdout)
            yield process, psutil.Process(process.pid).children(recursive=True), Path(scratch)
        finally:
            process.kill()


def left_behind(children, scratch=None):
    def is_running(child):
        return child.is_running() and child.status() != psutil.STATUS_ZOMBIE

    for _ in range(100):
        _, alive = psutil.wait_procs(children, timeout=0.2)
        if not any(map(is_running, alive)):
            break
    return [*filter(is_running, alive), *(scratch.iterdir() if scratch else ())]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_nothing_behind(long_run, number):
    process, children, scratch = long_run
    assert [folder.stat().st_mode & 0o777 for folder in scratch.iterdir()] == [0o700]
    process.send_signal(number)
    assert process.wait(60) == (-number if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in process.stderr.read()
    assert left_behind(children, scratch) == []


def test_a_process_that_dies_is_named(long_run, backend):
    process, children, scratch = long_run
    part, name = ("1@s2-eth1", "switch c") if backend.needs_bmv2 else ("1", "controller c1")
    [victim] = [child for child in children if part in child.cmdline()]
    victim.kill()
    assert process.wait(60) == 1
    assert f"{name} was killed by SIGKILL" in process.stderr.read()
    assert left_behind(children, scratch) == []
