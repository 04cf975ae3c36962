"""Some platforms join two switches with a Linux bridge, which drops frames with odd addresses."""

import subprocess
import sys

import pytest

from data_plane.backends.catalogue import BACKENDS, in_namespaces
from data_plane.pcap import read_frames
from p4steer import Dynamics, Options, Simulation, run_scenario
from p4steer.inputs.scenario import Scenario
from tests.builders import flow, network, slot_of

BRIDGE = """
ip link add bridge0 type bridge || exit 77
for side in left right; do
    ip link add $side type veth peer name $side-port; ip link set $side-port master bridge0
    ip link set $side-port up; ip link set $side up
done
ip link set bridge0 up; exec "$@"
"""
CARRY = """
import socket, sys
ports = {n: socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0x300) for n in ("left", "right")}
for name, port in ports.items():
    port.bind((name, 0))

def crosses(near, far, frame, patience_s):
    ports[far].settimeout(patience_s)
    ports[near].send(frame)
    try:
        while ports[far].recv(9999)[: len(frame)] != frame: pass
    except TimeoutError:
        return False
    return True

while not crosses("left", "right", bytes.fromhex("ff" * 6 + "02" * 6 + "88b5"), 0.1): pass
for near, far, frame in map(str.split, sys.stdin):
    print(int(crosses(near, far, bytes.fromhex(frame), 2)), end="")
"""


def test_every_frame_of_a_link_crosses_a_linux_bridge(runner, tmp_path):
    if lacks := BACKENDS["mininet"].missing():
        pytest.skip("; ".join(lacks))
    topology = network("abcd", {"a": "AT", "d": "B", "c": "I"})
    flows = [flow("ad", "AT", 1), flow("da", "B", 1), flow("bc", "", 1), flow("cb", "", 1)]
    scenario = Scenario(topology, (slot_of(*flows),), "shortest", Options())
    settings = {"simulation": Simulation(0.05), "dynamics": Dynamics(failures=("middlebox:c@0",))}
    assert runner.run(
        run_scenario(scenario, "simulator", out=tmp_path, pcap=True, **settings)
    ).passed
    frames = sorted(
        (at, way, frame)
        for name, way in (("b-c", "left right"), ("c-b", "right left"))
        for at, frame in read_frames(tmp_path / f"pcaps/{name}.pcap")
    )
    assert {len(frame) > 14 for _, _, frame in frames} == {False, True}  # Probes, and the flows'.
    *_, (_, way, frame) = frames
    multicast_source = frame[:6] + b"\x03" + frame[7:]
    lines = [f"{way} {frame.hex()}\n" for _, way, frame in [*frames, (0, way, multicast_source)]]
    command = [*in_namespaces(), "sh", "-ec", BRIDGE, "sh", sys.executable, "-c", CARRY]
    done = subprocess.run(
        command, input="".join(lines), capture_output=True, text=True, timeout=200
    )
    if done.returncode == 77:
        pytest.skip("this kernel has no bridges")
    assert done.stdout == "1" * len(frames) + "0", done.stderr
