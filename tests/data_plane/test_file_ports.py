"""`p4steer switch --use-files`, and the parts of v1model whose answers differ from run to run."""

import random
import re
import struct
import subprocess
import tempfile
import time
from collections import Counter

import pytest
from scapy.utils import RawPcapReader, RawPcapWriter

from data_plane.backends.catalogue import BACKENDS, BMV2_PROGRAM, in_namespaces
from p4src.compiler import compiled_program
from tests.commands import P4STEER, p4steer
from tests.data_plane.small_programs import PROGRAMS

HEAD = b"\x02" + bytes(11) + b"\x88\xb5"


def snapped(capture):
    """Its first frame was longer on the wire."""
    return capture[:36] + struct.pack("=I", 60) + capture[40:]


def write_pcap(path, frames):
    """Each frame comes with its time in microseconds."""
    with RawPcapWriter(str(path), linktype=1) as writer:
        writer.write_header(None)
        for microseconds, frame in frames:
            writer.write_packet(frame, sec=microseconds // 10**6, usec=microseconds % 10**6)


def frames_in(path):
    if not path.exists() or path.stat().st_size <= 24:
        return []
    with RawPcapReader(str(path)) as reader:
        return [frame for frame, _ in reader]


@pytest.fixture(params=["embedded", "bmv2"])
def replay(request, tmp_path):
    """Gives port 2's frames, the switch's output, and its exit status if it ended by itself."""
    if lacks := BACKENDS[request.param].missing():
        pytest.skip("; ".join(lacks))
    # A BMv2 with Thrift would listen on every address, so it gets a network of its own.
    switch = [*in_namespaces(), BMV2_PROGRAM] if request.param == "bmv2" else [*P4STEER, "switch"]

    def run(name, inputs, expected):
        for port in (1, 2, 3):
            write_pcap(tmp_path / f"p{port}_in.pcap", inputs.get(port, ()))
        log, out = tmp_path / "log", tmp_path / "p2_out.pcap"
        flags = ["--use-files", "0", "--log-console", "-i", "3@p3", "-i", "1@p1", "-i", "2@p2"]
        with tempfile.TemporaryDirectory() as short, log.open("w") as output:
            flags += ["--", "--grpc-server-addr", f"unix:{short}/switch"]
            command = [*switch, compiled_program(PROGRAMS / name).pipeline, *flags]
            with subprocess.Popen(command, cwd=tmp_path, stdout=output, stderr=output) as process:
                deadline = time.monotonic() + 120
                while process.poll() is None and time.monotonic() < deadline:
                    if len(frames_in(out)) >= expected:
                        break
                    time.sleep(0.05)
                status = process.poll()
                process.kill()
        return frames_in(out), log.read_text(), status

    return run


def test_frames_enter_in_order_of_time_and_then_of_port(replay):
    times = {1: [5, 7, 7, 3_000_000], 3: [1, 7, 9, 2]}
    inputs = {
        port: [(at, HEAD + bytes([2, port, place])) for place, at in enumerate(each)]
        for port, each in times.items()
    }
    frames, _, _ = replay("queues", inputs, 8)
    order = [(3, 0), (1, 0), (1, 1), (1, 2), (3, 1), (3, 2), (3, 3), (1, 3)]
    assert [tuple(frame[-2:]) for frame in frames] == order


def test_timestamps_follow_a_frame_through_the_switch(replay):
    frames, _, _ = replay("queues", {1: [(0, HEAD + b"\2")] * 20}, 20)
    spans = ((15, 21), (27, 31), (21, 27), (31, 35))
    rows = [[int.from_bytes(frame[a:b]) for a, b in spans] for frame in frames]
    assert len(rows) == 20
    assert rows[0][0] < rows[-1][0]
    for arrived, joined, left, waited in rows:
        assert 0 < arrived <= joined <= left <= joined + waited


def test_random_covers_its_range_evenly_and_log_msg_prints(replay):
    draw = random.Random(0)
    sent = [b"\x04" + HEAD[1:] + bytes([draw.randrange(4) << 6 | 8, 252]) for _ in range(60)]
    frames, log, _ = replay("externs", {1: [(0, frame) for frame in sent]}, len(sent))
    drawn = Counter(frame[19] for frame in frames)
    assert set(drawn) == {252, 253, 254, 255}
    assert max(drawn.values()) < 35
    assert re.findall(r"a is (\d) and d is 252", log) == [str(frame[14] >> 6) for frame in sent]


@pytest.mark.parametrize("first_byte", [b"\xa5", b"\xa6"])
def test_a_failed_assert_or_assume_stops_the_switch(replay, first_byte):
    frames, log, status = replay("externs", {1: [(0, first_byte + bytes(19))]}, 1)
    assert frames == []
    assert status not in (None, 0)
    assert "Traceback" not in log


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "b_in.pcap: cannot be read"),
        (lambda path: path.write_text("a,b\n" * 20), "b_in.pcap: is not a pcap"),
        (lambda path: path.write_bytes(path.read_bytes()[:-4]), "ends in the middle of frame 1"),
        (
            lambda path: path.write_bytes(snapped(path.read_bytes())),
            "frame 1 has 14 of its 60 bytes",
        ),
    ],
)
def test_a_bad_input_file_is_named_and_replaces_no_output(tmp_path, damage, message):
    for name in "ab":
        write_pcap(tmp_path / f"{name}_in.pcap", [(0, HEAD)])
    (tmp_path / "a_out.pcap").write_text("earlier")
    damage(tmp_path / "b_in.pcap")
    done = p4steer("switch", "--use-files", 0, "-i", "1@a", "-i", "2@b", cwd=tmp_path)
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert (tmp_path / "a_out.pcap").read_text() == "earlier"
