"""However a run ends, it says why and leaves nothing behind."""

import os
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import pytest

from tests.commands import P4STEER, inputs
from tests.p4steer.test_cli import HEADER, NETWORK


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


def test_a_crash_half_way_through_start_up_leaves_nothing(tmp_path, backend):
    command = [*P4STEER, "run", "--topology", "italynet", "--backend", backend.name]
    with (
        tempfile.TemporaryDirectory() as scratch,
        subprocess.Popen(["env", f"TMPDIR={scratch}", *command], cwd=tmp_path) as process,
    ):
        while process.poll() is None and not list(Path(scratch).glob("*/switch0.sock")):
            time.sleep(0.01)
        children = psutil.Process(process.pid).children(recursive=True)
        process.kill()
        assert children
        assert left_behind(children, Path(scratch)) == []


def test_nothing_listens_on_the_host_and_no_other_user_gets_in(long_run):
    process, children, scratch = long_run
    ours = [each for each in (psutil.Process(process.pid), *children) if same_network(each.pid)]
    assert len(ours) >= 4
    assert [found for each in ours for found in each.net_connections("inet")] == []
    if os.geteuid() == 0:
        scratch.chmod(0o755)
        switch = next(scratch.glob("*/switch0.sock"))
        knocks = [
            subprocess.run(["test", "-e", switch], user=user).returncode for user in (0, 65534)
        ]
        assert knocks == [0, 1]


def same_network(pid):
    return Path(f"/proc/{pid}/ns/net").readlink() == Path("/proc/self/ns/net").readlink()


def test_a_process_that_dies_is_named(long_run, backend):
    process, children, scratch = long_run
    part, name = ("1@s2-eth1", "switch c") if backend.needs_bmv2 else ("2", "controller c1")
    [victim] = [child for child in children if part in child.cmdline()[-1 if part == "2" else 0 :]]
    victim.kill()
    assert process.wait(60) == 1
    assert f"{name} was killed by SIGKILL" in process.stderr.read()
    assert left_behind(children, scratch) == []
