"""The same TCP transfers over a dumbbell, on the simulator and in ns-3."""

import asyncio
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from control_plane.planning.model.plan import Decision, Options
from control_plane.planning.planner import checked_plan
from data_plane.simulator.clock import in_virtual_time
from data_plane.simulator.hosts import Hosts
from data_plane.simulator.offers import HostSettings, TransferOffer
from p4steer import P4Network, Simulation
from p4steer.experiment.testbed import open_simulation
from p4steer.own_p4.traffic import offers_of
from p4steer_base.running import run_blocking
from topologies.model import Controller, Link, Switch, Topology
from topologies.wiring import Wiring, with_hosts_at
from traffic.flows.macroflow import MAX_FRAME_BYTES, Macroflow, Slot
from traffic.packets.receiver import FROM_ETHER_TYPE
from traffic.transfers.frames import connections, segment_payload

SENDERS = 4
_MARKING = Path(__file__).parents[1] / "tests/p4steer/own_p4/programs/classes/main.p4"
_ACCESS_MBPS, _ACCESS_MS, _ACCESS_QUEUE_BYTES = 1000, 1.0, 10_000_000


class Start(NamedTuple):
    sender: int
    start_s: float
    bytes: int


@dataclass(frozen=True)
class Outcome:
    """By transfer, in order of sender and start. One that did not finish has a time below 0."""

    completion_ms: np.ndarray
    counted_bytes: np.ndarray
    cpu_seconds: float
    waiting_packets: float = 0.0
    """The mean at a bottleneck that marks, without the one that is being sent."""


@dataclass(frozen=True)
class Dumbbell:
    """Each sender has a fast link to the bottleneck, and the receiver has one from it.

    `queue` is the bottleneck's, in bandwidth-delay products. Bytes count from `warm_up_s` on.
    With `mark_from`, TCP has ECN, and a packet is marked if it finds so many waiting. It has no
    RACK-TLP, which ns-3 lacks.
    """

    control: str
    seconds: float
    warm_up_s: float = 0.0
    mbps: float = 50
    round_trip_ms: float = 40
    queue: float = 1.0
    loss: float = 0.0
    mark_from: int = 0

    @property
    def bottleneck(self) -> Link:
        queue_bytes = round(self.queue * self.mbps * 125 * self.round_trip_ms)
        delay_ms = self.round_trip_ms / 2 - 2 * _ACCESS_MS
        return Link("left", "right", self.mbps, delay_ms, queue_bytes, self.loss)

    @property
    def topology(self) -> Topology:
        senders = [f"s{number}" for number in range(SENDERS)]
        ends = [*((each, "left") for each in senders), ("right", "end")]
        access = (Link(a, b, _ACCESS_MBPS, _ACCESS_MS, _ACCESS_QUEUE_BYTES) for a, b in ends)
        switches = tuple(Switch(name, "c", 100) for name in (*senders, "left", "right", "end"))
        plain = Topology(
            "dumbbell", (), (Controller("c", 1e6),), switches, (*access, self.bottleneck)
        )
        return with_hosts_at(plain, (*senders, "end"))

    def simulated(self, starts: Sequence[Start]) -> Outcome:
        """The CPU time is the whole process's while the transfers run, controller included."""
        return asyncio.run(in_virtual_time(self._simulated(starts)))

    async def _simulated(self, starts: Sequence[Start]) -> Outcome:
        topology, wiring = self.topology, Wiring(self.topology)
        flows = tuple(Macroflow(f"f{n}", f"s{n}", "end", 1) for n in range(SENDERS))
        decisions = [Decision(f.id, (f.source, "left", "right", "end")) for f in flows]
        plan = checked_plan(topology, Slot(0, flows), decisions, Options())
        async with open_simulation(wiring) as testbed:
            offers = [
                TransferOffer(
                    templates=found.templates,
                    replies=found.replies,
                    port_at=found.port_at,
                    ports=found.ports,
                    payload=segment_payload(topology, each.flow),
                    transfers=[(e.start_s, e.bytes) for e in starts if e.sender == number],
                )
                for number, each in enumerate((await testbed.install(plan)).flows)
                for found in [connections(wiring, each.flow, each.last_byte)]
            ]
            settings = HostSettings(
                self.seconds,
                congestion_control=self.control,
                compared_from=FROM_ETHER_TYPE.start,
                rack_tlp=False,
            )
            hosts, started = Hosts(testbed.network, offers, settings), time.process_time()

            def rows() -> np.ndarray:
                return np.concatenate([hosts.transfers(each) for each in hosts.places])

            await hosts.warm_up()
            await asyncio.sleep(self.warm_up_s)
            before = rows()["received_bytes"]
            await asyncio.sleep(self.seconds - self.warm_up_s)
            cpu_seconds, after = time.process_time() - started, rows()
            if any(hosts.outcome(each).at_hosts["corrupted"] for each in hosts.places):
                raise SystemExit("the simulator corrupted a segment")
        return Outcome(after["completion_ps"] / 1e9, after["received_bytes"] - before, cpu_seconds)

    def under_own_program(self, starts: Sequence[Start]) -> Outcome:
        """With one endless transfer a sender, on two switches whose P4 does the marking."""
        link, hosts = self.bottleneck, [f"h{each.sender + 1}" for each in starts]
        access = {"bw": _ACCESS_MBPS, "delay": f"{_ACCESS_MS}ms"}
        narrow = {"bw": self.mbps, "delay": f"{link.delay_ms}ms"}
        narrow["max_queue_size"] = link.queue_bytes / MAX_FRAME_BYTES
        links = [["s1-p9", "s2-p1", narrow], ["s2-p2", "h9", access]]
        links += [[name, f"s1-p{name[1:]}", access] for name in hosts]
        topology = {"hosts": [*hosts, "h9"], "switches": ["s1", "s2"], "links": links}
        network = P4Network(_MARKING, topology, queue_bytes=_ACCESS_QUEUE_BYTES)
        for name, host in network.hosts.items():
            for switch, port in (("s1", name[1:]), ("s2", 2 if name == "h9" else 1)):
                network.switch(switch).add_entry("routes", [(host.ip, 32)], "forward", [port])
        network.switch("s1").add_entry("thresholds", [9], "mark_from", [self.mark_from])
        slot = Slot(0, tuple(Macroflow(each, each, "h9", 1, transport="tcp") for each in hosts))
        pace = Simulation(
            self.seconds - self.warm_up_s,
            congestion_control=self.control,
            warm_up_s=self.warm_up_s,
            ecn=True,
            no_rack_tlp=True,
        )
        size, offers = (
            round(self.mbps * 125_000 * self.seconds),
            offers_of(network._lab, slot, pace, 0),
        )
        for name, start in zip(hosts, starts, strict=True):
            transfers: Any = {"transfers": [(start.start_s - self.warm_up_s, size)]}
            offers[name] = replace(offers[name], **transfers)
        started, work = time.process_time(), network._bench.measure(slot, offers, (), pace, (), 0)
        tables = run_blocking(network._watched(work), network._loop)
        [queue] = (each for each in tables["links"] if (each["from"], each["to"]) == ("s1", "s2"))
        # A queue's length has the unsent part of the current frame: half of it, while there is one.
        waiting = queue["queue_mean_bytes"] / MAX_FRAME_BYTES - queue["utilisation"] / 2
        counted = np.array([e["goodput_mbps"] * pace.bytes_per_mbps for e in tables["flows"]])
        return Outcome(-np.ones(len(hosts)), counted, time.process_time() - started, waiting)

    def in_ns3(self, program: Path, starts: Sequence[Start]) -> Outcome:
        link = self.bottleneck
        arguments = (
            *(SENDERS, link.capacity_mbps, link.delay_ms, link.queue_bytes, link.loss),
            *(_ACCESS_MBPS, _ACCESS_MS, self.control, self.warm_up_s, self.seconds, self.mark_from),
        )
        lines = "".join(f"{e.sender} {e.start_s:.9f} {e.bytes}\n" for e in sorted(starts))
        text = subprocess.check_output([program, *map(str, arguments)], input=lines, text=True)
        cpu_seconds, waiting, *numbers = map(float, text.split())
        return Outcome(np.array(numbers[::2]), np.array(numbers[1::2]), cpu_seconds, waiting)
