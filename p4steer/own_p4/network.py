"""A simulated network of switches that run a user's program, driven from Python."""

import asyncio
import heapq
import itertools
import math
import tempfile
import weakref
from collections import Counter, deque
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, Self, SupportsBytes

from data_plane.simulator.cabling import HOST_PORT
from data_plane.simulator.clock import PS_A_SECOND, VirtualLoop
from data_plane.simulator.limits import LONGEST_RUN_S
from p4steer.library import lists_settings, settings_of
from p4steer.own_p4.addresses import Host
from p4steer.own_p4.entry_files import RuntimeJson, run_commands
from p4steer.own_p4.programs import programs_of
from p4steer.own_p4.settings import NetworkSettings
from p4steer.own_p4.switch import MOST_KEPT, P4Switch, checked_frame
from p4steer.own_p4.topology import read_lab
from p4steer.results.documents import Document, Tables
from p4steer.results.folder import REPORT, RESULT, ResultsFolder, table_files
from p4steer.results.tables import program_result
from p4steer.views.program_results import COMMAND, P4Results
from p4steer.views.recorder import Recorder
from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.phrases import counted
from p4steer_base.running import run_blocking
from p4steer_base.settings import Default, given_flags
from traffic.flows.macroflow import Slot
from traffic.simulation import Simulation

if TYPE_CHECKING:
    from p4steer.inputs.scenario import FlowsLike
    from p4steer.own_p4.traffic import TimedFrame

_STEP_PS = PS_A_SECOND // 1000
_FOR_CAPTURES_TOO = ("--duration", "--load")


class P4Network:
    @lists_settings(NetworkSettings)
    def __init__(
        self, program: str | Path, topology: str | Path | Mapping[str, Any], **settings: Any
    ) -> None:
        """Switches that run `program`, with the entries that `topology` names. It needs no root.

        `program` is a .p4 file, or p4c's JSON with its P4Info beside it. `topology` is a
        topology.json of the P4 tutorials or a p4app.json, or the same as a dict. Time is virtual,
        and passes only in `run` and `simulate`. Bad input raises InputError.
        """
        [self.settings] = settings_of(settings, NetworkSettings)
        source = topology if isinstance(topology, Mapping) else _path("topology", topology)
        self._lab = lab = read_lab(source, self.settings)
        files = {name: each.runtime_json for name, each in lab.switches.items()}
        runtime = {name: RuntimeJson(path) for name, path in files.items() if path}
        named = {
            name: each.program or (runtime[name].program if name in runtime else None)
            for name, each in lab.switches.items()
        }
        self.program = _path("program", program)
        programs = programs_of(lab, self.program, named)
        self._inputs = [
            *([source] if isinstance(source, Path) else []),
            *(path for each in programs.values() for path in each.files),
            *(
                f
                for each in lab.switches.values()
                for f in (each.runtime_json, each.cli_input)
                if f
            ),
        ]

        # This loads compiled code, which a mistake in the files above need not wait for.
        from data_plane.simulator.network import SimulatedNetwork

        resources, self._loop = ExitStack(), VirtualLoop()
        resources.callback(self._loop.close)
        self._close = weakref.finalize(self, resources.close)
        scratch = partial(tempfile.TemporaryDirectory, prefix="p4steer-")
        folder = Path(resources.enter_context(scratch())) if self.settings.pcap else None
        self._network = SimulatedNetwork(lab.cabling, self._loop, self.settings.seed, folder)
        self._network.world.stops_runaways = True
        self._counts = Counter[tuple[str, str]]()
        self._arrived = {name: deque[tuple[int, bytes]](maxlen=MOST_KEPT) for name in lab.hosts}
        self._network.on_arrival = self._note_arrival
        self._timetable: list[tuple[int, int, str, bytes]] = []
        self._order = itertools.count()
        self._switches = {n: P4Switch(e, programs[n]) for n, e in self._network.switches.items()}
        problems: list[str] = []
        for name, switch in self._switches.items():
            try:
                if name in runtime:
                    runtime[name].write_to(switch)
                if commands := lab.switches[name].cli_input:
                    run_commands(commands, switch)
            except InputError as error:
                problems += error.problems
        if problems:
            raise InputError(*dict.fromkeys(problems))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove its captures. What has arrived can still be read."""
        self._close()

    def switch(self, name: str) -> P4Switch:
        """For its entries, counters, registers, digests and packet-ins."""
        if name not in self._switches:
            raise InputError(unknown("switch", str(name), self._switches))
        return self._switches[name]

    def host(self, name: str) -> Host:
        """For its `ip` and its `mac`."""
        if name not in self._lab.hosts:
            raise InputError(unknown("host", str(name), self._lab.hosts))
        return self._lab.hosts[name]

    @property
    def time_s(self) -> float:
        return self._loop.time()

    def send(self, host: str, packets: Any, after_s: float = 0.0) -> None:
        """Have a host send a scapy packet or a frame's bytes, or a list of those, so long from now.

        A scapy packet that leaves out its Ethernet addresses gets those that the host would use.
        """
        sender, due_ps = self.host(host), self._later_ps("after_s", after_s)
        is_one = isinstance(packets, SupportsBytes | str) or not hasattr(packets, "__iter__")
        frames = [self._frame(sender, each) for each in ([packets] if is_one else packets)]
        for frame in frames:
            heapq.heappush(self._timetable, (due_ps, next(self._order), host, frame))

    def run(self, seconds: float | None = None) -> None:
        """Let time pass: by default, until no packet is left to send or under way.

        Raises Runaway if a packet loops or floods for ever.
        """
        from data_plane.simulator.records import NEVER

        if seconds is not None:
            self._run_until(self._later_ps("seconds", seconds))
            return
        self._run_until(self._loop.now_ps)
        while self._timetable or self._network.next_event_ps != NEVER:
            due_ps = self._timetable[0][0] if self._timetable else NEVER
            self._run_until(min(due_ps, self._network.next_event_ps) + _STEP_PS)

    def received(self, host: str) -> list[Any]:
        """The packets from `send` that have reached a host since the last call, as scapy's.

        Each has its `time`, and its very bytes in `original`.
        """
        from scapy.layers import inet, inet6, l2  # noqa: F401 - importing a layer has it dissected

        arrived, packets = self._arrived[self.host(host).name], []
        while arrived:
            time_ps, frame = arrived.popleft()
            packets.append(l2.Ether(frame))
            packets[-1].time = time_ps / PS_A_SECOND
        return packets

    @lists_settings(Simulation)
    def simulate(
        self,
        flows: "FlowsLike | None" = None,
        *,
        send: str | Sequence[str] = (),
        out: str | Path | None = None,
        **settings: Any,
    ) -> P4Results:
        """Send flows between hosts, slot by slot, and measure what happens.

        `flows` is a path, a DataFrame or a list of dicts. Each of `send` is "HOST=FILE", a capture
        that the host sends in each slot. Nothing is saved without `out`.
        """
        from p4steer.own_p4 import traffic
        from p4steer.own_p4.measurement import measure

        [simulation] = settings_of(settings, Simulation)
        simulation.check_warm_up()
        sends = traffic.parse_sends([send] if isinstance(send, str) else send, self._lab.hosts)
        slots: Sequence[Slot] = [Slot(0, ())]
        files: Sequence[Path] = []
        if flows is not None:
            slots, files = traffic.read_host_flows(self._lab, flows, simulation)
        elif unused := [each for each in given_flags(simulation) if each not in _FOR_CAPTURES_TOO]:
            warn(f"{' and '.join(unused)} has no effect without --flows")
        frames, simulation = _within_slot(traffic.captured_frames(sends), simulation)
        self._later_ps("the slots", len(slots) * (simulation.warm_up_s + simulation.duration_s))
        results, links = P4Results(self._head()), self._link_names()
        inputs = [*self._inputs, *files, *(path for _, path in sends)]
        folder, names = None, [REPORT, *table_files(results.tables)]
        if out is not None:
            folder = ResultsFolder(
                _path("out", out), None, RESULT, names, inputs=inputs, links=links, command=COMMAND
            )

        def send_captures() -> None:
            for after_ps, host, frame in frames:
                due_ps = self._loop.now_ps + after_ps
                heapq.heappush(self._timetable, (due_ps, next(self._order), host, frame))

        def captures() -> dict[tuple[str, str], Path]:
            return self.captures() if self.settings.pcap else {}

        recorder = Recorder(results, folder, {e: e.stat().st_size for e in captures().values()})
        try:
            with recorder.holding_folder(), recorder.saving():
                for slot in slots:
                    offers = traffic.offers_of(self._lab, slot, simulation, self.settings.seed)
                    work = measure(
                        self._network, slot, offers, simulation, send_captures, self._so_far
                    )
                    counts = run_blocking(self._watched(work), self._loop)
                    recorder.add(program_result(results.topology, slot.number, counts), captures())
        except KeyboardInterrupt:
            self.close()  # It has stopped in the middle of a slot.
            raise
        return results

    def captures(self) -> dict[tuple[str, str], Path]:
        """With `pcap=True`, what each direction of a link has carried so far, by its two ends."""
        if not self.settings.pcap:
            raise InputError("this network captures nothing; make it with pcap=True")
        self._check()
        names = self._link_names()
        return {names[number]: path for number, path in self._network.capture_files().items()}

    def _link_names(self) -> list[tuple[str, str]]:
        """Parallel links are told apart by their ports, as in s1-p3."""
        times = Counter(self._network.links)
        return [
            ends if times[ends] == 1 else ("{}-p{}".format(*e.start), "{}-p{}".format(*e.end))
            for ends, e in zip(self._network.links, self._lab.cabling.links, strict=True)
        ]

    def _head(self) -> Document:
        return {
            "program": str(self.program),
            "settings": asdict(self.settings),
            "programs": {name: str(each.program) for name, each in self._switches.items()},
            "hosts": {name: {"ip": e.ip, "mac": e.mac} for name, e in self._lab.hosts.items()},
            "links": [
                {
                    "from": e.start.node,
                    "to": e.end.node,
                    "capacity_mbps": e.mbps,
                    "name": list(name),
                }
                for e, name in zip(self._lab.cabling.links, self._link_names(), strict=True)
            ],
        }

    def _so_far(self) -> dict[tuple[str, str], int]:
        counts = {(h, k): self._counts[h, k] for h in self._lab.hosts for k in ("sent", "received")}
        for name, switch in self._switches.items():
            record = self._network.nodes[name]
            own = {"dropped": record.dropped, "unsent": record.unsent} | switch.counts
            counts |= {(name, what): count for what, count in own.items()}
        return counts

    def _frame(self, sender: Host, packet: Any) -> bytes:
        """scapy would ask this machine's own network for the addresses that a packet lacks."""
        if hasattr(packet, "getlayer"):
            from scapy.layers.inet import IP
            from scapy.layers.l2 import Ether

            packet = packet.copy() if packet.name in ("Ethernet", "802.3") else Ether() / packet
            if (ip := packet.getlayer(IP)) is not None:
                ip.fields.setdefault("src", sender.ip)
            packet.fields.setdefault("src", sender.mac)
            if "dst" not in packet.fields:
                to = str(ip.dst) if ip is not None else ""
                owners = (each for each in self._lab.hosts.values() if each.ip == to)
                packet.dst = sender.next_hop_mac(to, next(owners, None))
        return checked_frame(packet)

    def _note_arrival(self, host: str, frame: bytes) -> None:
        self._counts[host, "received"] += 1
        self._arrived[host].append((self._network.world.now_ps, frame))

    def _later_ps(self, what: str, seconds: object) -> int:
        if not (isinstance(seconds, Real) and 0 <= float(seconds) <= LONGEST_RUN_S - self.time_s):
            raise InputError(f"{what} must be 0 to {LONGEST_RUN_S:g} seconds, not {seconds!r:.40}")
        return self._loop.now_ps + round(float(seconds) * PS_A_SECOND)

    def _check(self) -> None:
        if not self._close.alive:
            raise InputError("this network has been closed")
        if self._network.child.has_ended:
            self._network.child.future.result()

    def _run_until(self, until_ps: int) -> None:
        self._check()
        while True:
            self._advance(until_ps)
            self._check()
            due = self._timetable and self._timetable[0][0] <= until_ps
            if self._loop.now_ps >= until_ps and self._network.next_event_ps > until_ps and not due:
                return

    def _advance(self, until_ps: int) -> None:
        """Send what is due, and run towards this time until Python is needed again."""
        from data_plane.simulator.buffers import Tag

        network, timetable = self._network, self._timetable
        while timetable and timetable[0][0] <= network.world.now_ps:
            _, _, host, frame = heapq.heappop(timetable)
            self._counts[host, "sent"] += 1
            network.world.packet_hops += 1
            network.enter(host, HOST_PORT, frame, Tag(network.world.now_ps))
        network.advance(min(until_ps, timetable[0][0]) if timetable else until_ps)

    async def _watched(self, work: Coroutine[Any, Any, Tables]) -> Tables:
        """Await `work`, unless the network stops first."""
        task, self._loop.advance = asyncio.create_task(work), self._advance
        try:
            either: list[asyncio.Future[Any]] = [task, self._network.child.future]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            task.cancel()
            await asyncio.wait([task])
        self._check()
        return task.result()


def _path(what: str, value: object) -> Path:
    if not isinstance(value, str | PurePath):
        raise InputError(f"{what} must be a path, not {value!r:.60}")
    return Path(value)


def _within_slot(
    frames: Sequence["TimedFrame"], simulation: Simulation
) -> tuple[list["TimedFrame"], Simulation]:
    """Their times in picoseconds at the run's load, and a slot that is long enough by default."""
    timed = [(round(1000 * ns / simulation.load), host, frame) for ns, host, frame in frames]
    seconds = math.floor(max((each[0] for each in timed), default=0) / PS_A_SECOND) + 1
    if isinstance(simulation.duration_s, Default) and seconds > 1:
        try:
            simulation = replace(simulation, duration_s=seconds)
        except InputError:
            raise InputError(
                f"the captures last {seconds:,} s; take their start with --duration"
            ) from None
    kept = [each for each in timed if each[0] < simulation.duration_s * PS_A_SECOND]
    if len(kept) < len(timed):
        warn(f"--duration leaves out {counted(len(timed) - len(kept), 'captured frame')}")
    return kept, simulation
