"""Packets through a switch, and flow set-ups."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator
from dataclasses import replace
from functools import partial
from statistics import median

import psutil

from control_plane.controllers.admission import Admission
from control_plane.controllers.agent import Agent
from control_plane.p4runtime.client import SwitchClient, connect
from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.planner import checked_plan
from control_plane.rules.labelling import label_flows
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook
from data_plane.backends.catalogue import BACKENDS, Backend
from data_plane.emulation.network import start_network
from p4src.compiler import compiled_program
from p4steer.experiment.testbed import open_testbed
from topologies.model import Controller, Link, Middlebox, Switch, Topology
from topologies.paper import FUNCTIONS
from topologies.wiring import Wiring, with_hosts_at
from traffic.flows.macroflow import Macroflow, Slot
from traffic.packets.scaling import token_traffic
from traffic.packets.sender import Hosts, Sender
from traffic.packets.streams import Stream
from traffic.packets.timetable import evenly

_PACKETS, _REQUESTS, _ROUNDS = 10_000, 3000, 5
_PAIR = with_hosts_at(
    Topology(
        "pair",
        FUNCTIONS,
        (Controller("c", 1e6),),
        (Switch("a", "c", 10, Middlebox(10, ("A",))), Switch("b", "c", 10)),
        (Link("a", "b", 10),),
    ),
    "ab",
)


def switch_speed() -> Iterator[str]:
    if lacks := BACKENDS["bmv2"].missing():
        yield f"not run: {'; '.join(lacks)}"
        return
    for work, chain in (("forwarding", ()), ("compressing and restoring", ("A",))):
        yield f"{work}, packets a CPU second: " + _compared(
            ("embedded", partial(_packets_a_cpu_second, BACKENDS["mininet"], chain)),
            ("BMv2", partial(_packets_a_cpu_second, BACKENDS["bmv2"], chain)),
        )
    yield "flow set-ups a second on BMv2: " + _compared(
        ("our controller", partial(_setups_a_second, one_at_a_time=False)),
        ("one at a time", partial(_setups_a_second, one_at_a_time=True)),
    )


def _compared(*pair: tuple[str, Callable[[], Coroutine[None, None, float]]]) -> str:
    """The two take turns, so that a slow spell of the machine falls on both."""
    rounds = [[asyncio.run(measure()) for _, measure in pair] for _ in range(_ROUNDS)]
    rates = ", ".join(
        f"{name} {median(values):,.0f}"
        for (name, _), values in zip(pair, zip(*rounds, strict=True), strict=True)
    )
    ratios = [first / second for first, second in rounds]
    return f"{rates} ({median(ratios):.1f} x, from {min(ratios):.1f} to {max(ratios):.1f})"


async def _packets_a_cpu_second(backend: Backend, chain: tuple[str, ...]) -> float:
    """Admitted 500-byte frames through two switches on the same kind of link, so twice each."""
    flow = Macroflow("f", "a", "b", 1, chain=chain, ratio=0.6 if chain else 1, frame_bytes=500)
    plan = checked_plan(
        _PAIR, Slot(0, (flow,)), [Decision("f", ("a", "b"), 0 if chain else None)], Options()
    )
    async with open_testbed(Wiring(_PAIR), backend) as testbed:
        [each] = (await testbed.install(plan)).flows
        emulator = psutil.Process(testbed.network.child.process.pid)

        async def cpu_seconds_after(packets: int) -> float:
            await _play(testbed.network.hosts, flow, each.last_byte, packets)
            return sum(
                sum(process.cpu_times()[:2]) for process in emulator.children(recursive=True)
            )

        before = await cpu_seconds_after(1)
        return 2 * _PACKETS / (await cpu_seconds_after(_PACKETS) - before)


async def _setups_a_second(one_at_a_time: bool) -> float:
    """Every packet is a new microflow. Both controllers run in this process, with one client."""
    wiring, flow = Wiring(_PAIR), Macroflow("f", "a", "a", 1, requests=_REQUESTS)
    book, [each] = Rulebook(wiring), label_flows([flow], [Decision("f", ("a",))])
    async with start_network(wiring, BACKENDS["bmv2"]) as network:
        await network.ready()
        async with connect(network.endpoint("a"), compiled_program()) as switch:
            await switch.become_primary()
            await switch.load_program()
            agent = Agent(switch, Admission(switch, lambda _: each, 30, None), None)
            await agent.hold([*book.standing("a"), *book.all_of(each)])
            serving = asyncio.create_task(
                _serve_one_at_a_time(switch) if one_at_a_time else agent.serve()
            )
            seconds = await _play(network.hosts, flow, each.last_byte, _REQUESTS)
            serving.cancel()
            await asyncio.wait([serving])
            return _REQUESTS / seconds


async def _serve_one_at_a_time(switch: SwitchClient) -> None:
    while True:
        packet = (await switch.receive()).packet
        key = switch.packet_in_header(packet)
        await switch.write("insert", [Rule("a", "admit", {**key}, "admitted", idle_timeout_s=30)])
        await switch.packets_out([(key["label"], packet.payload)])


async def _play(hosts: Hosts, flow: Macroflow, last_byte: int, packets: int) -> float:
    """The seconds until the last packet was sent, which is at most a window before it arrived."""
    streams = [
        Stream(Wiring(_PAIR), replace(token_traffic(_PAIR, flow), packets=packets), last_byte)
    ]
    sender, times = Sender(hosts, streams), [time.perf_counter()]
    sender.on_sent = lambda _: times.append(time.perf_counter())
    await sender.play(evenly(streams, 0))
    if sender.receiver.tallies["f"].delivered != packets:
        raise SystemExit("a packet of the benchmark was lost")
    return times[-1] - times[0]
