"""The simulator against queueing theory, and with other programs than ours."""

import asyncio
import random
import threading
from dataclasses import replace
from itertools import pairwise

import finsy as fy
import pytest
from finsy.proto import p4r
from scapy.utils import RawPcapReader
from scipy import stats

from control_plane.p4runtime.client import schema_of
from data_plane.backends.simulator import simulate
from data_plane.errors import SwitchFailed
from data_plane.simulator.clock import VirtualLoop, in_virtual_time
from data_plane.switch.p4runtime.device import Device
from p4src.compiler import compiled_program
from p4steer import Options, Slot, run_scenario
from p4steer.inputs.scenario import Scenario
from tests.builders import flow, network
from tests.data_plane.small_programs import PROGRAMS, small_frame
from tests.lab import decide
from topologies.wiring import Wiring, with_hosts_at

HEAD = b"\x02" + bytes(11) + b"\x88\xb5"
SENDING_MS = 0.04  # 500 bytes at 100 Mbit/s


def line(paths="ab", controller_ms=0.0, link=(), **settings):
    plain = with_hosts_at(network(paths, **{"requests": 10**6} | settings), paths[0] + paths[-1])
    return replace(
        plain,
        links=tuple(replace(each, **dict(link)) for each in plain.links),
        controllers=tuple(replace(each, delay_ms=controller_ms) for each in plain.controllers),
    )


def played(lab, *flows, middlebox_hop=None):
    route = "".join(lab.wiring.topology.switch)
    lab.install(flows, [decide(route, middlebox_hop, name=each.id) for each in flows])
    verdict = lab.play()
    assert verdict.mismatches == ()
    return verdict


def steady(rate, **changes):
    return flow("ab", rate=rate, **{"requests": 1, "frame_bytes": 500} | changes)


@pytest.mark.parametrize("load", [0.3, 0.6, 0.9])
def test_waiting_at_a_link_is_that_of_m_d_1(simulated, load):
    seen = played(simulated(line(), duration_s=200), steady(100 * load)).seen.simulated
    waiting_ms = SENDING_MS * load / (2 * (1 - load))
    assert seen.delay_ms.mean - SENDING_MS == pytest.approx(waiting_ms, rel=0.05)
    # Poisson arrivals see the queue as it is on average, and wait for all that is in it.
    assert seen.links["a", "b"].mean_bytes == pytest.approx(waiting_ms / SENDING_MS * 500, rel=0.05)


def test_several_flows_add_up_to_one_poisson_stream(simulated):
    flows = [steady(rate, name=f"f{rate}") for rate in (5, 25, 50)]
    seen = played(simulated(line(), duration_s=50), *flows).seen.simulated
    for each in seen.flow_delays_ms.values():
        assert each.mean - SENDING_MS == pytest.approx(2 * SENDING_MS, rel=0.05)


@pytest.mark.parametrize(("load", "seconds"), [(0.3, 40), (0.6, 60)])
def test_response_at_a_controller_is_that_of_m_m_1(simulated, load, seconds):
    lab = simulated(line(requests=1000), duration_s=seconds)
    [controller] = played(lab, steady(10, requests=int(1000 * load))).controllers
    mean_ms = 1 / (1 - load)
    assert controller.requests == 1000 * load * seconds
    assert controller.response_ms.mean == pytest.approx(mean_ms, rel=0.05)
    assert controller.response_ms.p50 == pytest.approx(0.6931 * mean_ms, rel=0.05)


@pytest.mark.parametrize("arrivals", ["poisson", "even"])
@pytest.mark.parametrize("load", [1.2, 2])
def test_an_overloaded_link_loses_its_excess(simulated, load, arrivals):
    verdict = played(simulated(line(), duration_s=20, load=load, arrivals=arrivals), steady(100))
    queue = verdict.seen.simulated.links["a", "b"]
    assert verdict.dropped / verdict.packets.sent == pytest.approx(1 - 1 / load, rel=0.01)
    assert queue.dropped == verdict.dropped == verdict.packets.sent - verdict.packets.delivered
    assert 149_500 < queue.most_bytes <= 150_000
    assert verdict.seen.simulated.delay_ms.max == pytest.approx(12, abs=SENDING_MS)


def test_a_link_with_no_room_to_wait_loses_as_erlang_says(simulated):
    verdict = played(simulated(line(link={"queue_bytes": 0}), duration_s=40), steady(50))
    assert verdict.dropped / verdict.packets.sent == pytest.approx(0.5 / 1.5, rel=0.01)


def test_a_middlebox_serves_each_frame_once_at_its_entering_size(simulated):
    """A chain of three takes four passes, and the exit has a middlebox that it does not use."""
    topology = line(boxes={"a": "ABD", "b": "A"}, mbps=10_000)
    lab = simulated(topology, duration_s=10, load=1.25)
    verdict = played(lab, steady(100, chain="ADA"), middlebox_hop=0)
    [box], queues = verdict.middleboxes, verdict.seen.simulated.middleboxes
    assert (box.switch, box.planned_mbps, box.measured_mbps) == (
        "a",
        100,
        pytest.approx(100, 0.002),
    )
    assert queues["a"].dropped / verdict.packets.sent == pytest.approx(0.2, rel=0.01)
    assert queues["b"].most_bytes == 0


def test_even_frames_take_just_their_sending_and_propagation(simulated):
    lab = simulated(line("abcd", link={"delay_ms": 2.5}), arrivals="even")
    verdict = played(lab, replace(steady(90), destination="d"))
    seen = verdict.seen.simulated
    assert seen.delay_ms.percentiles[0] == seen.delay_ms.p99 == pytest.approx(3 * 2.54, rel=0.008)
    assert seen.delay_ms.percentiles[0] == pytest.approx(3 * (2.5 + SENDING_MS), abs=1e-6)
    assert seen.packet_hops == 4 * verdict.packets.sent == 4 * 22_500


def test_a_request_crosses_to_its_controller_four_times_and_holds_later_packets(simulated):
    """The packet-in, the write, its answer, and the packet-out."""
    lab = simulated(line(controller_ms=5), arrivals="even")
    verdict = played(lab, steady(1, requests=10))
    [controller] = verdict.controllers
    assert verdict.seen.simulated.delay_ms.max == pytest.approx(20 + SENDING_MS, abs=0.1)
    assert controller.packet_ins > controller.requests == 10
    assert controller.response_ms.max < 0.02


def run(work):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(work)


async def through(name, topology, frames, *entities):
    """Hand frames to switch a at once, and give what each link then carried, with the times."""
    schema = schema_of(compiled_program(PROGRAMS / name))
    async with simulate(Wiring(topology), capture=True) as net:
        net.switches["a"].commit(device := net.switches["a"].prepare(schema.get_pipeline_config()))
        for each in entities:
            device.write(p4r.Update(type="INSERT", entity=each.encode(schema)))
        await asyncio.sleep(1)
        for frame in frames:
            net.enter("a", 1, frame)
        await asyncio.sleep(1)
        if net.child.has_ended:
            raise net.child.failure()
        carried = {}
        for (_, to), path in (await net.captures()).items():
            with RawPcapReader(str(path)) as reader:
                carried[to] = [(about.sec * 10**9 + about.usec, frame) for frame, about in reader]
        return carried, [queue.dropped for queue in net.queues]


def test_a_program_sees_the_simulator_s_clock_and_queue():
    """Each frame has 1,000 bytes when it leaves, and 974 while it waits. There is room for five."""
    topology = line(mbps=8, link={"delay_ms": 3, "queue_bytes": 5000})
    carried, dropped = run(through("queues", topology, [HEAD + b"\1" + bytes(959)] * 7))
    spans = ((15, 21), (21, 27), (27, 31), (31, 35), (35, 38), (38, 41))
    found = [[at, *(int.from_bytes(frame[a:b]) for a, b in spans)] for at, frame in carried["b"]]
    assert found == [
        [10**9 + (n + 4) * 10**6, 10**6, 10**6 + 1000 * n, 10**6, 1000 * n, n, 4 - n]
        for n in range(5)
    ]
    assert dropped == [2, 0]


def test_copies_leave_as_they_do_from_the_switch_that_is_held_to_bmv2():
    draw, schema = random.Random(0), schema_of(compiled_program(PROGRAMS / "copies"))
    frames = [small_frame("copies", draw) for _ in range(200)]
    entities = (
        fy.P4MulticastGroupEntry(1, replicas=[(2, 1), (3, 2), (3, 7)]),
        fy.P4CloneSessionEntry(5, replicas=[(4, 3)]),
    )
    carried, _ = run(through("copies", network("ab ac ad ae"), frames, *entities))
    alone = Device(schema.get_pipeline_config(), int)
    for each in entities:
        alone.write(p4r.Update(type="INSERT", entity=each.encode(schema)))
    wanted = sorted(each for frame in frames for each in alone.pipeline.process(frame, 1))
    assert len(wanted) > 300
    assert sorted((" bcde".index(to), f) for to in carried for _, f in carried[to]) == wanted


def test_a_fault_in_a_program_stops_the_network_and_names_the_switch():
    topology = network("ac ab")  # The program sends to port 2, and asserts on the first byte.
    good, bad = HEAD + b"\x08\0", b"\xa5" + bytes(20)
    assert len(run(through("externs", topology, [good]))[0]["b"]) == 1
    with pytest.raises(SwitchFailed, match="switch a stopped, as BMv2 would: an assert"):
        run(through("externs", topology, [bad]))


def test_frames_leave_at_uniform_random_times(runner, tmp_path):
    topology = line(mbps=10**6)
    scenario = Scenario(topology, (Slot(0, (steady(20),)),), "shortest", Options())
    assert runner.run(run_scenario(scenario, "simulator", out=tmp_path, pcap=True)).passed
    with RawPcapReader(str(tmp_path / "pcaps/a-b.pcap")) as reader:
        _, *times = (about.sec + about.usec / 1e9 for _, about in reader)
    assert len(times) == 4999
    assert 0.998 < times[-1] - times[0] < 1
    assert stats.kstest([each - times[0] for each in times], "uniform").pvalue > 0.01
    gaps = [5000 * (b - a) for a, b in pairwise(times)]
    assert stats.kstest(gaps, "expon").pvalue > 0.01


def test_work_in_a_thread_takes_no_virtual_time():
    async def work():
        loop, go = asyncio.get_running_loop(), threading.Event()
        ticking = asyncio.create_task(asyncio.sleep(1e-6))
        threading.Timer(0.05, go.set).start()
        await asyncio.to_thread(go.wait)
        stood_still = loop.time(), ticking.done()
        await asyncio.sleep(86_400)
        return *stood_still, loop.time()

    assert run(work()) == (0, False, pytest.approx(86_400))


def test_cancelling_a_run_waits_for_its_clean_up(runner):
    steps = []

    async def for_ever():
        try:
            while True:
                steps[:] = ["running"]
                await asyncio.sleep(1)
        finally:
            await asyncio.sleep(1)
            steps.append("cleaned up")

    async def cancel():
        task = asyncio.create_task(in_virtual_time(for_ever()))
        while not steps:
            await asyncio.sleep(0.001)
        task.cancel()
        await asyncio.wait([task])
        return task.cancelled()

    assert runner.run(cancel())
    assert steps == ["running", "cleaned up"]
