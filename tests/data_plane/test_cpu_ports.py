"""Packet-ins and packet-outs on the simulator, which cross in batches."""

import asyncio
from collections import Counter

from control_plane.controllers.messages import ControllerSettings
from data_plane.simulator import engine
from data_plane.simulator.clock import VirtualLoop
from data_plane.simulator.cpu_ports import CpuPorts
from data_plane.simulator.records import LOG_BYTES
from p4steer.experiment.testbed import open_simulation
from tests.builders import flow, network
from tests.lab import decide
from topologies.wiring import Wiring, with_hosts_at

# Its controller takes 20 ms over a request, in which the flow sends 2,500 frames.
SLOW = with_hosts_at(network("abc", mbps=1000, requests=50), "ac")


def count_stops(monkeypatch):
    """Why the event loop has returned to Python, and how often."""
    advance, reasons = engine.advance, Counter()

    def counted(*arguments):
        reasons[reason := advance(*arguments)] += 1
        return reason

    monkeypatch.setattr(engine, "advance", counted)
    return reasons


def play(simulated):
    lab = simulated(SLOW, duration_s=0.5)
    lab.install([flow("ac", rate=500, requests=50)], [decide("abc")])
    verdict = lab.play()
    assert verdict.mismatches == ()
    return verdict


def test_a_waiting_microflow_s_frames_do_not_call_python_and_fare_as_if_they_did(
    simulated, monkeypatch
):
    reasons = count_stops(monkeypatch)
    batched = play(simulated)
    [(requests, packet_ins)] = ((e.requests, e.packet_ins) for e in batched.controllers)
    assert 500 * packet_ins > 4 * LOG_BYTES  # So both logs have filled up.
    assert requests <= reasons[engine.PACKET_IN] < packet_ins / 50

    reasons.clear()
    monkeypatch.setattr(CpuPorts, "defer", lambda *_: None)
    one_by_one = play(simulated)
    assert reasons[engine.PACKET_IN] == packet_ins
    assert one_by_one.packets == batched.packets
    assert one_by_one.seen.simulated.delay_ms == batched.seen.simulated.delay_ms


def test_probes_cross_the_switches_and_their_answers_do_not_call_python(monkeypatch):
    async def idle_second():
        settings = ControllerSettings(detect_failures=True)
        async with open_simulation(Wiring(network("abcd")), settings=settings) as testbed:
            await asyncio.sleep(0.1)
            reasons, world = count_stops(monkeypatch), testbed.network.world
            hops = world.packet_hops
            await asyncio.sleep(1)
            assert (await testbed.condition()).changed_at == ()
            return reasons[engine.PACKET_IN], world.packet_hops - hops

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        stops, hops = runner.run(idle_second())
    links, rounds = 3, 200
    assert (stops, hops) == (0, 2 * links * rounds)
