"""Packets through switches, and flow set-ups."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import median

import psutil

from benchmarks.line import Line, Outcome, ns3_program
from control_plane.controllers.local.admission import Admission
from control_plane.controllers.local.agent import Agent
from control_plane.p4runtime.channel import Packet
from control_plane.p4runtime.client import SwitchClient, connect
from control_plane.planning.model.plan import Decision
from control_plane.rules.labelling import LabelledFlow, label_flows
from control_plane.rules.rule import Rule
from control_plane.rules.rulebook import Rulebook
from data_plane.backends.catalogue import BACKENDS, Backend
from data_plane.emulation.network import Network, start_network
from p4src.compiler import compiled_program
from p4steer.experiment.testbed import open_testbed
from p4steer.experiment.workloads.scaled import small_frames
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow
from traffic.packets.sender import Sender
from traffic.synthetic.timetable import evenly

_PACKETS, _REQUESTS, _ROUNDS = 10_000, 3000, 5
# 5 Gbit/s for these many seconds is about a CPU second's work for each.
SIMULATOR_S, _NS3_S = 2.0, 0.1
_PAIR = Line(2, 10, 1).topology

Measure = Callable[[], Coroutine[None, None, float]]


def switch_speed() -> Iterator[str]:
    """On a line of five switches. Each is compared with whichever of BMv2 and ns-3 is here."""
    lacks = BACKENDS["bmv2"].missing()
    with ns3_program() as ns3:
        for missing in (*lacks, *([] if ns3 else ["ns-3 (apt install g++ libns3-dev)"])):
            yield f"missing: {missing}"
        for work, chain in (("forwarding", ()), ("compressing and tunnelling", ("A", "B"))):
            line = Line(5, 10_000, 0.5, chain)
            measures: dict[str, Measure] = {"simulator": partial(on_the_simulator, line)}
            if not lacks:
                measures["embedded"] = partial(_emulated, BACKENDS["mininet"], line)
                measures["BMv2"] = partial(_emulated, BACKENDS["bmv2"], line)
            if ns3 and not chain:
                measures["ns-3"] = partial(_in_ns3, ns3, line)
            pairs = [("simulator", "BMv2"), ("simulator", "ns-3"), ("embedded", "BMv2")]
            yield f"{work}, packet-hops a CPU second: {compared(measures, pairs)}"
    if not lacks:
        measures = {
            "our controller": partial(_setups_a_second, one_at_a_time=False),
            "one at a time": partial(_setups_a_second, one_at_a_time=True),
        }
        yield f"flow set-ups a second on BMv2: {compared(measures, [(*measures,)])}"


def compared(measures: dict[str, Measure], pairs: Sequence[tuple[str, ...]]) -> str:
    """They take turns, so that a slow spell of the machine falls on all."""
    rounds = [
        {name: asyncio.run(each()) for name, each in measures.items()} for _ in range(_ROUNDS)
    ]
    parts = [", ".join(f"{name} {median(r[name] for r in rounds):,.0f}" for name in measures)]
    for ours, theirs in (pair for pair in pairs if set(pair) <= set(measures)):
        ratios = [each[ours] / each[theirs] for each in rounds]
        parts.append(
            f"{ours} over {theirs} {median(ratios):.2f} x ({min(ratios):.2f} to {max(ratios):.2f})"
        )
    return "; ".join(parts)


async def on_the_simulator(line: Line) -> float:
    return _hops_a_cpu_second(line, await line.simulated(SIMULATOR_S))


async def _in_ns3(program: Path, line: Line) -> float:
    return _hops_a_cpu_second(line, line.in_ns3(program, _NS3_S))


def _hops_a_cpu_second(line: Line, outcome: Outcome) -> float:
    return line.switches * outcome.delivered / outcome.cpu_seconds


async def _emulated(backend: Backend, line: Line) -> float:
    """Only the switches' processes count, and not the hosts' sending and checking."""
    async with open_testbed(Wiring(line.topology), backend) as testbed:
        [each] = (await testbed.install(line.plan)).flows
        emulator = psutil.Process(testbed.network.child.process.pid)

        async def cpu_seconds_after(packets: int) -> float:
            await _play(testbed.network, each, packets)
            return sum(
                sum(process.cpu_times()[:2]) for process in emulator.children(recursive=True)
            )

        before = await cpu_seconds_after(1)
        return line.switches * _PACKETS / (await cpu_seconds_after(_PACKETS) - before)


async def _setups_a_second(one_at_a_time: bool) -> float:
    """Every packet is a new microflow. Both controllers run in this process, with one client."""
    wiring, flow = Wiring(_PAIR), Macroflow("f", "s0", "s0", 1, requests=_REQUESTS)
    book, [each] = Rulebook(wiring), label_flows([flow], [Decision("f", ("s0",))])
    async with start_network(wiring, BACKENDS["bmv2"]) as network:
        await network.ready()
        async with connect(network.endpoint("s0"), compiled_program()) as switch:
            await switch.become_primary()
            await switch.load_program()
            agent = Agent(switch, Admission(switch, lambda _: each, 30, None), None)
            await agent.hold([*book.standing("s0"), *book.all_of(each)])
            serving = asyncio.create_task(
                _serve_one_at_a_time(switch) if one_at_a_time else agent.serve()
            )
            seconds = await _play(network, each, _REQUESTS)
            serving.cancel()
            await asyncio.wait([serving])
            return _REQUESTS / seconds


async def _serve_one_at_a_time(switch: SwitchClient) -> None:
    entry = Rule("s0", "admit", {"label": 0, "microflow": 0}, "admitted", idle_timeout_s=30)
    insertion = switch.pattern("insert", entry)
    waiting = asyncio.Queue[Packet]()

    def queue_up(packets: list[Packet]) -> float:
        for each in packets:
            waiting.put_nowait(each)
        return 0.0

    async def serve() -> None:
        while True:
            head, payload = await waiting.get()
            key = switch.packet_in_header(head)
            await switch.write_like(insertion, [key])
            switch.send(switch.packet_outs([(key[0], payload)]))
            await switch.drain()

    await asyncio.gather(switch.receive(queue_up), serve())


async def _play(network: Network, each: LabelledFlow, packets: int) -> float:
    """The seconds until the last packet was sent, which is at most a window before it arrived."""
    streams = [small_frames(network.wiring, each, packets=packets)]
    sender, times = Sender(network.hosts, streams), [time.perf_counter()]
    sender.on_sent = lambda _: times.append(time.perf_counter())
    await sender.play(evenly(streams, 0))
    if sender.receiver.tallies["f"].delivered != packets:
        raise SystemExit("a packet of the benchmark was lost")
    return times[-1] - times[0]
