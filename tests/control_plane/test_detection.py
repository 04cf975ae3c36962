"""Telling a failed part from one that is slow."""

import asyncio
import itertools
import sys
from dataclasses import replace
from types import SimpleNamespace

import psutil
import pytest

from control_plane.controllers.cluster.rpc import Peer
from control_plane.controllers.cluster.view import View
from control_plane.controllers.local.probes import Prober
from control_plane.controllers.messages import ControllerSettings
from data_plane.simulator.clock import VirtualLoop
from p4steer.experiment.events import settled
from p4steer.experiment.testbed import open_simulation
from tests.builders import flow, network
from tests.lab import Lab, decide
from topologies.outage import Part
from topologies.wiring import Wiring, with_hosts_at
from traffic.simulation import Simulation

WIRING = Wiring(network("ab"))
LINK = Part("link", ("a", "b"))


@pytest.fixture
def virtual():
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        yield runner


@pytest.mark.parametrize(("links_exist", "at_first"), [(False, []), (True, [LINK])])
def test_a_link_that_may_not_exist_is_blamed_only_once_it_has_answered(links_exist, at_first):
    switch = SimpleNamespace(name="a", packet_outs=list, send=lambda probes: None)
    prober = Prober(switch, WIRING, ControllerSettings(links_exist=links_exist), frozenset())
    for wanted in (at_first, [LINK]):
        for _ in range(8):
            prober.probe()
        assert prober.silent == wanted
        prober.on_answer(1)


def test_nothing_is_blamed_while_the_network_is_slow_to_start(virtual):
    far = network("abc", domains="a bc")
    far = replace(far, controllers=(far.controllers[0], replace(far.controllers[1], delay_ms=200)))

    async def run():
        settings = ControllerSettings(detect_failures=True)
        async with open_simulation(Wiring(far), settings=settings) as testbed:
            assert await settled(testbed, [], 5)
            await asyncio.sleep(0.5)
            return await testbed.condition()

    assert virtual.run(run()).changed_at == ()


def test_a_link_and_a_middlebox_whose_queues_hold_up_their_probes_are_not_blamed(virtual):
    topology = network("abc", {"b": "I"}, mbps={"ab": 100, "bc": 2}, box_mbps=10)
    opening = open_simulation(
        Wiring(with_hosts_at(topology, "ac")), settings=ControllerSettings(detect_failures=True)
    )
    lab = Lab(virtual, virtual.run(opening.__aenter__()), Simulation(0.5, load=40))
    try:
        lab.install([flow("ac", "I", rate=2)], [decide("abc", 1)])
        assert lab.play().dropped > 1000
        assert lab.run(lab.testbed.condition()).changed_at == ()
    finally:
        virtual.run(opening.__aexit__(None, None, None))


def test_a_silent_process_is_busy_while_it_computes_and_not_once_it_is_stopped(runner, tmp_path):
    script = (
        "import socket; s = socket.socket(socket.AF_UNIX); s.bind('s'); s.listen()\n"
        "while True: pass"
    )

    async def run(process):
        peer = Peer("it", f"unix:{tmp_path}/s")
        await peer.listening()
        computing = peer.is_busy()
        process.suspend()
        while process.status() != psutil.STATUS_STOPPED:
            await asyncio.sleep(0.01)
        await peer.close()
        return computing, peer.is_busy()

    process = psutil.Popen([sys.executable, "-c", script], cwd=tmp_path)
    try:
        assert runner.run(run(process)) == (True, False)
    finally:
        process.kill()
        process.wait()


def test_views_agree_in_whatever_order_they_are_merged():
    start = View({"": 0, "c0": 0, "c1": 0})
    views = [start.without(""), start.without("c0"), start.restarted("c0")]
    for first, second, third in itertools.permutations(views):
        merged = first.merged(second).merged(third)
        assert (merged.living, merged.root) == (["c0", "c1"], "c0")
        assert merged.precedence("c1") > max(each.precedence("") for each in views)
