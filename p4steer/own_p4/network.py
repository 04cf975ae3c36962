"""A simulated network of switches that run a user's program, driven from Python."""

import asyncio
import itertools
import math
import tempfile
import weakref
from collections import Counter
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any, Self, SupportsBytes

from data_plane.errors import Runaway
from data_plane.simulator.clock import PS_A_SECOND, VirtualLoop
from data_plane.simulator.limits import LONGEST_RUN_S
from p4steer.library import lists_settings, settings_of
from p4steer.own_p4.addresses import Host
from p4steer.own_p4.agenda import Agenda, checked_callback
from p4steer.own_p4.entry_files import RuntimeJson, run_commands
from p4steer.own_p4.programs import programs_of
from p4steer.own_p4.settings import NetworkSettings, Script
from p4steer.own_p4.switch import P4Switch
from p4steer.own_p4.topology import read_lab
from p4steer.results.documents import Document, Tables
from p4steer.results.tables import program_result
from p4steer.views.program_findings import told
from p4steer.views.program_results import P4Results
from p4steer.views.recorder import Recorder
from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.phrases import counted
from p4steer_base.running import run_blocking
from p4steer_base.settings import Default, given_flags
from traffic.flows.macroflow import Slot
from traffic.simulation import Simulation

if TYPE_CHECKING:
    from networkx import DiGraph
    from pandas import DataFrame

    from p4steer.inputs.scenario import FlowsLike
    from p4steer.own_p4.traffic import TimedFrame

_SHORTEST_PERIOD_S, _LINES_OF_A_LOOP = 1e-6, 20
_FOR_CAPTURES_TOO = ("--duration", "--load")


class P4Network:
    @lists_settings(NetworkSettings)
    def __init__(
        self, program: str | Path, topology: str | Path | Mapping[str, Any], **settings: Any
    ) -> None:
        """Switches that run `program`, with the entries that `topology` names. It needs no root.

        `program` is a .p4 file, or p4c's JSON with its P4Info beside it. `topology` is a
        topology.json of the P4 tutorials or a p4app.json, or the same as a dict. Time is virtual,
        and passes only in `run`, `simulate`, `trace` and `ping`. Bad input raises InputError.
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
        from p4steer.own_p4.failures import Failures
        from p4steer.own_p4.hosts import LabHosts
        from p4steer.own_p4.measurement import Bench
        from p4steer.own_p4.tracing import Tracer

        resources, self._loop = ExitStack(), VirtualLoop()
        resources.callback(self._loop.close)
        self._close = weakref.finalize(self, resources.close)
        scratch = partial(tempfile.TemporaryDirectory, prefix="p4steer-")
        folder = Path(resources.enter_context(scratch())) if self.settings.pcap else None
        self._network = SimulatedNetwork(lab.cabling, self._loop, self.settings.seed, folder)
        self._network.world.stops_runaways = True
        self._agenda = agenda = Agenda(self._network, self.settings.controller_delay_ms)
        self._switches = {
            name: P4Switch(self._network, name, programs[name], each.priority_queues, agenda)
            for name, each in lab.switches.items()
        }
        self._hosts = LabHosts(self._network, lab.hosts, agenda, self.settings.answering)
        watchers = Tracer(self._network, self._switches, lab.hosts), Failures(self._network)
        self._bench = Bench(self._network, agenda, self._switches, self._hosts, *watchers)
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
        """For its entries, counters, registers, queues and callbacks."""
        if name not in self._switches:
            raise InputError(unknown("switch", str(name), self._switches))
        return self._switches[name]

    def host(self, name: str) -> Host:
        """For its `ip` and its `mac`."""
        if name not in self._lab.hosts:
            raise InputError(unknown("host", str(name), self._lab.hosts))
        return self._lab.hosts[name]

    @property
    def switches(self) -> dict[str, P4Switch]:
        return dict(self._switches)

    @property
    def hosts(self) -> dict[str, Host]:
        return dict(self._lab.hosts)

    def graph(self) -> "DiGraph[str]":
        """The hosts, the switches and the links that now work, for NetworkX.

        An edge has the `port` that it leaves by, `mbps` and `delay_ms`. Of parallel links, it is
        the last that works.
        """
        from networkx import DiGraph

        graph: DiGraph[str] = DiGraph()
        graph.add_nodes_from(self._network.nodes)
        for e, queue in zip(self._lab.cabling.links, self._network.queues, strict=True):
            if not queue.is_down:
                cells = {"port": e.start.number, "mbps": e.mbps, "delay_ms": e.delay_ms}
                graph.add_edge(e.start.node, e.end.node, **cells)
        return graph

    @property
    def time_s(self) -> float:
        return self._loop.time()

    def send(self, host: str, packets: Any, after_s: float = 0.0) -> None:
        """Have a host send a scapy packet or a frame's bytes, or a list of those, so long from now.

        A scapy packet that leaves out its Ethernet addresses gets those that the host would use.
        """
        sender, due_ps = self.host(host), self._later_ps("after_s", after_s)
        is_one = isinstance(packets, SupportsBytes | str) or not hasattr(packets, "__iter__")
        frames = [self._hosts.frame(sender, each) for each in ([packets] if is_one else packets)]
        for frame in frames:
            self._agenda.count_write(is_packet=True)
            self._hosts.send(host, frame, due_ps, self._agenda.calling or "send")

    def run(self, seconds: float | None = None) -> None:
        """Let time pass: by default, until no packet is left to send or under way.

        If periodic callbacks keep sending packets, that ends a second after the last of `send`.
        Raises Runaway if a packet loops or floods for ever, and CallbackFailed if a callback fails.
        """
        if seconds is None:
            self._run_until_quiet(with_sends=True)
        else:
            self._run_until(self._later_ps("seconds", seconds))

    def received(self, host: str) -> list[Any]:
        """The packets from `send` that have reached a host since the last call, as scapy's.

        Each has its `time`, and its very bytes in `original`.
        """
        return self._hosts.received(self.host(host).name)

    def trace(self, host: str, packet: Any) -> "DataFrame":
        """Send a packet, wait for it and its copies, and give a row for each table that they met.

        The DataFrame prints as a story, which ends at a host or with why the packet was dropped.
        """
        from p4steer.views.program_trace import Trace

        frame, now_ps = self._hosts.frame(self.host(host), packet), self._loop.now_ps
        self._check_may_run()
        number, story = self._bench.tracer.begin(host, now_ps)
        self._hosts.send(host, frame, now_ps, "send", number)
        try:
            self._run_until_quiet()
        except Runaway as error:
            error.add_note("\n".join(["Its story began:", *told(story[:_LINES_OF_A_LOOP])]))
            raise
        finally:
            self._bench.tracer.forget()
        return Trace.of(story)

    def ping(self, a: str, b: str, timeout_s: float = 1.0) -> float | None:
        """The round trip in ms of an echo request from host `a` to `b`, or None with no reply.

        As on Linux, a host ignores a frame with another's MAC address or a wrong checksum.
        """
        sender, receiver = self.host(a), self.host(b)
        if a == b:
            raise InputError(f"a ping needs two hosts, and this has {a} twice")
        self._check_may_run()
        start_ps, until_ps = self._loop.now_ps, self._later_ps("timeout_s", timeout_s)
        ping = self._hosts.start_ping(sender, receiver)
        try:
            self._run_until_quiet()
            if ping.answered_ps is None and self._loop.now_ps < until_ps:
                self._run_until(until_ps)
        finally:
            self._hosts.ping = None
        if ping.answered_ps is None or ping.answered_ps > until_ps:
            return None
        return 1000 * (ping.answered_ps - start_ps) / PS_A_SECOND

    def ping_all(self, timeout_s: float = 1.0) -> dict[tuple[str, str], float | None]:
        """What `ping` gives from each host to each other, one after another."""
        pairs = itertools.permutations(self._lab.hosts, 2)
        return {(a, b): self.ping(a, b, timeout_s) for a, b in pairs}

    def every(self, seconds: float, callback: Callable[[], object]) -> None:
        """Call this each time that so much virtual time has passed, from now on."""
        period_ps = self._later_ps("a period", seconds) - self._loop.now_ps
        if seconds < _SHORTEST_PERIOD_S:
            raise InputError(f"a period must be at least {_SHORTEST_PERIOD_S:g} s, not {seconds}")
        self._agenda.every(period_ps, checked_callback(callback))

    def fail(self, part: str) -> None:
        """Break "link:s1,s2" or "switch:s1" now. A switch keeps its entries for its repair."""
        self._cause(part, is_repair=False)

    def repair(self, part: str) -> None:
        """Undo `fail`."""
        self._cause(part, is_repair=True)

    @lists_settings(Simulation, Script)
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

        simulation, script = settings_of(settings, Simulation, Script)
        self._check_may_run()
        simulation.check_warm_up()
        sends = traffic.parse_sends([send] if isinstance(send, str) else send, self._lab.hosts)
        slots: Sequence[Slot] = [Slot(0, ())]
        files: Sequence[Path] = []
        if flows is not None:
            slots, files = traffic.read_host_flows(self._lab, flows, simulation)
        elif unused := [each for each in given_flags(simulation) if each not in _FOR_CAPTURES_TOO]:
            warn(f"{' and '.join(unused)} has no effect without --flows")
        if script.trace and flows is None and not sends:
            warn("--trace has no effect without --flows or --send")
        frames, simulation = _within_slot(traffic.captured_frames(sends), simulation)
        self._later_ps("the slots", len(slots) * (simulation.warm_up_s + simulation.duration_s))
        numbers = [each.number for each in slots]
        timed = self._bench.failures.timed(
            script.fail, script.repair, numbers, simulation.duration_s
        )
        results, folder = P4Results(self._head()), None if out is None else _path("out", out)
        inputs = [*self._inputs, *files, *(path for _, path in sends)]
        recorder = Recorder(results, folder, None, inputs, self._link_names())

        def captures() -> dict[tuple[str, str], Path]:
            return self.captures() if self.settings.pcap else {}

        recorder.since = {each: each.stat().st_size for each in captures().values()}
        try:
            with recorder.holding_folder(), recorder.saving():
                for slot in slots:
                    offers = traffic.offers_of(self._lab, slot, simulation, self.settings.seed)
                    events = [each for each in timed if each.slot == slot.number]
                    work = self._bench.measure(
                        slot, offers, frames, simulation, events, script.trace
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

    def _cause(self, part: str, is_repair: bool) -> None:
        try:
            self._bench.failures.cause(self._bench.failures.event(part, is_repair))
        except ValueError as error:
            raise InputError(str(error)) from None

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
        self._check_may_run()
        while True:
            self._agenda.advance(until_ps)
            self._check()
            due = self._agenda.is_due(until_ps)
            if self._loop.now_ps >= until_ps and self._network.next_event_ps > until_ps and not due:
                return

    def _run_until_quiet(self, with_sends: bool = False) -> None:
        self._check_may_run()
        for until_ps in self._agenda.until_quiet(with_sends):
            self._run_until(until_ps)

    def _check_may_run(self) -> None:
        if self._agenda.calling:
            raise InputError("a callback cannot let time pass; it can `send` a packet")
        self._check()

    async def _watched(self, work: Coroutine[Any, Any, Tables]) -> Tables:
        """Await `work`, unless the network stops first."""
        task, self._loop.advance = asyncio.create_task(work), self._agenda.advance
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
