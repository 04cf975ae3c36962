"""The network that `run-p4` simulates: a topology.json or p4app.json, with ports and addresses."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from ipaddress import IPv4Interface
from itertools import count
from pathlib import Path
from typing import Any, NoReturn

from data_plane.simulator.cabling import HOST_PORT, Cabling, Channel, Port
from data_plane.simulator.limits import LONGEST_QUEUE_S
from p4steer.own_p4.addresses import (
    MAC,
    STRATEGIES,
    Host,
    assigned,
    in_turn,
    neighbours,
    of_old_tutorial,
    plain_mac,
)
from p4steer.own_p4.settings import (
    LAST_PORT,
    LEAST_MBPS,
    MOST_MBPS,
    MOST_PRIORITIES,
    MOST_QUEUE_BYTES,
    NetworkSettings,
)
from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.units import quantity
from topologies.file_format import read_document
from topologies.imports.p4app import LinkEnd, P4App, is_p4app
from topologies.schema import LONGEST_DELAY_MS, checked_name
from traffic.flows.macroflow import MAX_FRAME_BYTES

_CPU_BRIDGE = LinkEnd("sw-cpu", 0, "2", "", {})
_NOUNS = {dict: "an object with keys", list: "a list", str: "text", int: "a whole number"}
_AUTO_ARP = "auto_arp_tables"
_OLD_NAME = re.compile(r"[hs](1?[0-9]?[0-9]|2[0-4][0-9])")
_NOT_RUN = "is not run; send traffic with --flows or --send, and control switches with --controller"
_IGNORED = {
    "tasks_file": _NOT_RUN,
    "exec_scripts": _NOT_RUN,
    "jitter": "has no effect: a link's delay is fixed",
}
# Each has the keys that are read, and then those that only an emulation needs.
_SWITCH_KEYS = (
    "program p4_src runtime_json cli_input cpu_port device_id priority_queues priority_queues_num "
    "switch_node log_enabled log_dir pcap_dump pcap_dir sw_bin thrift_port grpc_port"
)
_LINK_KEYS = (
    "bw delay loss max_queue_size port1 port2 addr1 addr2 params1 params2 "
    "weight intfName1 intfName2 auto_arp_tables auto_gw_arp"
)


@dataclass(frozen=True)
class SwitchFiles:
    """The `program` that the topology names for a switch, its entries' files, and its queues."""

    program: str | None
    runtime_json: Path | None
    cli_input: Path | None
    priority_queues: int = 1


@dataclass(frozen=True)
class Lab:
    """A network as its file describes it. Paths in the file start from one of the `folders`."""

    origin: str
    folders: tuple[Path, ...]
    switches: Mapping[str, SwitchFiles]
    hosts: Mapping[str, Host]
    cabling: Cabling


def read_lab(topology: Path | Mapping[str, Any], settings: NetworkSettings) -> Lab:
    """A tutorial's paths start from its exercise, which may be the folder above its topology."""
    if isinstance(topology, Mapping):
        return _Reader("topology", (Path(),), settings).lab(dict(topology))
    here = topology.parent
    folders = here, here.parent if here.name not in ("", "..") else here / "..", Path()
    return _Reader(str(topology), folders, settings).lab(read_document(topology))


def find_file(name: str, folders: Iterable[Path]) -> Path | None:
    try:
        return next((each / name for each in folders if (each / name).is_file()), None)
    except OSError:  # The name is too long.
        return None


class _Reader:
    def __init__(self, origin: str, folders: tuple[Path, ...], settings: NetworkSettings) -> None:
        self._origin, self._folders, self._settings = origin, folders, settings
        self._warned: set[str] = set()
        self._is_p4_utils = self._is_old = False

    def lab(self, document: object) -> Lab:
        if not (isinstance(document, dict) and is_p4app(document)):
            raise InputError(
                f"{self._origin}: is neither a topology.json of the P4 tutorials nor a p4app.json, "
                'whose "switches" are an object and whose links are lists such as ["h1", "s1-p1"]'
            )
        app = P4App(document, self._fail)
        self._warn_of_ignored("", document)
        if app.network.get("routers"):
            self._fail("routers", "only hosts and P4 switches can be simulated")
        switches, hosts = self._nodes(app, "switches"), self._nodes(app, "hosts")
        if not switches:
            self._fail("switches", "there are none")
        for name in switches.keys() & hosts.keys():
            self._fail("hosts", f"{name!r} is also a switch")
        links = [self._link(e, switches, hosts) for e in app.links({*switches, *hosts})]
        self._is_p4_utils, self._is_old = app.network is not document, _is_old_tutorial(document)
        cpu_ports = self._number_ports(links, switches)
        files = {name: self._files(name, own, document) for name, own in switches.items()}
        channels = [self._channel(*ends, files) for a, b in links for ends in ((a, b), (b, a))]
        return Lab(
            self._origin,
            self._folders,
            files,
            self._hosts(app.network, hosts, switches, links),
            Cabling(cpu_ports, dict.fromkeys(hosts), channels),
        )

    def _nodes(self, app: P4App, key: str) -> dict[str, dict[str, Any]]:
        listed, nodes = dict(app.nodes(key)), {}
        for name in listed:
            try:
                if checked_name(name) != name:
                    raise ValueError(f"{name!r} must be text with no space around it")
            except ValueError as error:
                self._fail(key, f"a name {error}")
            nodes[name] = self._get(key, listed, name, dict) or {}
            self._warn_of_ignored(f"{key}.{name}", nodes[name])
            if key == "switches":
                self._warn_of_unknown(f"{key}.{name}", nodes[name], _SWITCH_KEYS)
        return nodes

    def _link(
        self, ends: tuple[LinkEnd, LinkEnd], switches: Mapping[str, Any], hosts: Mapping[str, Any]
    ) -> tuple[LinkEnd, LinkEnd]:
        """The checked ends, each with the port that its name or the link's options give it."""
        place, options = ends[0].place, ends[0].options
        self._warn_of_ignored(place, options)
        self._warn_of_unknown(place, options, _LINK_KEYS)
        for end in ends:
            port = self._get(place, options, f"port{end.side}", int)
            if end.node not in switches and end.node not in hosts:
                self._fail(place, unknown("host or switch", end.node, [*switches, *hosts]))
            end.port = HOST_PORT if end.node in hosts else port if end.port is None else end.port
        if all(each.node in hosts for each in ends):
            self._fail(place, "joins two hosts; a host's link must lead to a switch")
        return ends

    def _number_ports(
        self, links: list[tuple[LinkEnd, LinkEnd]], switches: Mapping[str, dict[str, Any]]
    ) -> dict[str, int]:
        """Return each switch's CPU port. Links take free ports in the order that their tool has."""
        cpu_links = []
        for name, own in switches.items():
            place, port = f"switches.{name}.cpu_port", own.get("cpu_port")
            if port is True:
                port = None
            elif port is None or port is False:
                port, place = self._settings.cpu_port, "--cpu-port"
            elif isinstance(port, str) and re.fullmatch("[0-9]{1,9}", port):
                port = int(port)
            elif not isinstance(port, int):
                self._fail(place, "must be a port's number, or true")
            cpu_links.append((LinkEnd(name, port, "1", place, {}), _CPU_BRIDGE))
        if self._is_old:  # A host's name begins with h, so its link comes first.
            in_order = [
                *sorted(links, key=lambda ends: "".join(sorted(e.node for e in ends))),
                *cpu_links,
            ]
        else:
            in_order = sorted([*links, *cpu_links], key=_by_names)
        ends = [end for link in in_order for end in link if end.place and end.node in switches]
        taken: dict[str, dict[int, str]] = defaultdict(dict)
        for end in sorted(ends, key=lambda each: each.port is None):
            used = taken[end.node]
            port = next(n for n in count(1) if n not in used) if end.port is None else end.port
            if not 0 <= port <= LAST_PORT:
                self._fail(end.place, f"{end.node} has the ports 0 to {LAST_PORT}, not {port}")
            if port in used:
                self._fail(end.place, f"port {port} of {end.node} is taken by {used[port]}")
            end.port, used[port] = port, end.place
        return {end.node: end.port or 0 for end, _ in cpu_links}

    def _channel(
        self, start: LinkEnd, end: LinkEnd, switches: Mapping[str, SwitchFiles]
    ) -> Channel:
        place, options, settings = start.place, start.options, self._settings

        def amount(key: str, value: float | None, low: float, high: float, unit: str) -> float:
            if value is None or not low <= value <= high:
                self._fail(place, f"{key} must be {low:g} to {high:g} {unit}: {options[key]!r:.40}")
            return value

        def plain(key: str) -> float | None:
            return quantity(options[key], lambda unit: None if unit else 1)

        mbps, queue_bytes, delay_ms, loss = settings.link_mbps, settings.queue_bytes, 0.0, 0.0
        if options.get("bw") not in (None, 0):
            mbps = amount("bw", start.mbps, LEAST_MBPS, MOST_MBPS, "Mbit/s")
        if options.get("delay") is not None:
            delay_ms = amount("delay", start.delay_ms, 0, LONGEST_DELAY_MS, "ms")
        if options.get("loss") is not None:
            loss = amount("loss", plain("loss"), 0, 100, "percent") / 100
        if options.get(key := "max_queue_size") is not None:
            most = MOST_QUEUE_BYTES // MAX_FRAME_BYTES
            queue_bytes = round(MAX_FRAME_BYTES * amount(key, plain(key), 0, most, "packets"))
        if 8 * queue_bytes / (mbps * 1e6) > LONGEST_QUEUE_S:
            self._fail(place, "is too slow to simulate: its queue would take days to empty")
        a, b = (Port(each.node, each.port or 0) for each in (start, end))
        priorities = switches[a.node].priority_queues if a.node in switches else 1
        return Channel(a, b, mbps, queue_bytes, delay_ms, loss, priorities=priorities)

    def _files(self, name: str, own: dict[str, Any], document: dict[str, Any]) -> SwitchFiles:
        place = f"switches.{name}"

        def found(key: str) -> Path | None:
            if not (text := self._get(place, own, key, str)):
                return None
            return find_file(text, self._folders) or self._fail(
                f"{place}.{key}", f"there is no file {text!r:.200} in {self._folders[0].absolute()}"
            )

        program = self._get(place, own, "program", str) or self._get(place, own, "p4_src", str)
        shared = self._get("", document, "p4_src", str)
        key = "priority_queues" + "_num" * ("priority_queues_num" in own)
        queues = str(
            self._settings.priority_queues if own.get(key) is None else own[key]
        ).removesuffix(".0")
        if queues not in map(str, range(1, MOST_PRIORITIES + 1)):
            self._fail(f"{place}.{key}", f"must be 1 to {MOST_PRIORITIES}, not {own[key]!r:.40}")
        return SwitchFiles(
            program or shared, found("runtime_json"), found("cli_input"), int(queues)
        )

    def _hosts(
        self,
        network: dict[str, Any],
        hosts: Mapping[str, dict[str, Any]],
        switches: Mapping[str, dict[str, Any]],
        links: list[tuple[LinkEnd, LinkEnd]],
    ) -> dict[str, Host]:
        strategy = self._get("", network, "assignment_strategy", str) or "l2"
        if strategy not in STRATEGIES and strategy != "manual":
            self._fail("assignment_strategy", unknown("strategy", strategy, STRATEGIES))
        attached: dict[str, tuple[LinkEnd, LinkEnd]] = {}
        for own, other in (ends for a, b in links for ends in ((a, b), (b, a))):
            if own.node in hosts and attached.setdefault(own.node, (own, other))[0] is not own:
                self._fail(own.place, f"is a second link of {own.node}, and a host can have one")
        for name in (each for each in hosts if each not in attached):
            self._fail(f"hosts.{name}", "has no link")
        defaults = self._default_hosts(
            network.get("assignment_strategy"), switches, attached, links
        )
        if network.get("assignment_strategy") not in STRATEGIES:
            defaults = {n: self._host(defaults[n], hosts[n], *attached[n]) for n in hosts}

        def uses_arp(name: str) -> bool:
            places = hosts[name], attached[name][0].options, network
            return next((e[_AUTO_ARP] for e in places if _AUTO_ARP in e), True) is False

        return {name: replace(defaults[name], uses_arp=uses_arp(name)) for name in hosts}

    def _default_hosts(
        self,
        strategy: str | None,
        switches: Mapping[str, dict[str, Any]],
        attached: Mapping[str, tuple[LinkEnd, LinkEnd]],
        links: list[tuple[LinkEnd, LinkEnd]],
    ) -> dict[str, Host]:
        """With the addresses that the file's own tool would give them."""
        if self._is_old:
            return {name: of_old_tutorial(name, end.node) for name, (_, end) in attached.items()}
        if self._is_p4_utils and strategy not in STRATEGIES:
            stated = {name: self._ip_on_link(end) for name, (end, _) in attached.items()}
            names = (
                e.node for ends in sorted(links, key=_by_names) for e in ends if e.node in stated
            )
            taken = {each.partition("/")[0] for each in stated.values() if each}
            return in_turn(sorted(names, key=lambda each: bool(stated[each])), taken)
        ids = {n: self._get(f"switches.{n}", own, "device_id", int) for n, own in switches.items()}
        free = (number for number in count(1) if number not in ids.values())
        numbers = {name: ids[name] or next(free) for name in sorted(switches, key=_natural)}
        # Mininet lists a link under the earlier of its ends' names, and those as they first appear.
        places = {
            n: at for at, n in enumerate(dict.fromkeys(e.node for ends in links for e in ends))
        }
        listed = sorted(attached, key=lambda name: places[min(name, attached[name][1].node)])
        return assigned(
            strategy if strategy in STRATEGIES else "l2",
            {name: numbers[attached[name][1].node] for name in listed},
        )

    def _ip_on_link(self, end: LinkEnd) -> Any:
        parameters = self._get(end.place, end.options, f"params{end.side}", dict) or {}
        return self._get(end.place, parameters, "ip", str)

    def _host(self, host: Host, own: dict[str, Any], end: LinkEnd, other: LinkEnd) -> Host:
        """With the addresses that it, or its end of its link, states."""
        place, on_link = f"hosts.{host.name}", end.options
        if ip := self._get(place, own, "ip", str) or self._ip_on_link(end):
            try:
                address = IPv4Interface(ip if "/" in ip else f"{ip}/8")  # As Mininet has it.
            except ValueError:
                self._fail(place, f"{ip!r:.60} is not an IPv4 address, such as 10.0.1.1/24")
            host = replace(host, ip=str(address.ip), prefix_length=address.network.prefixlen)
        mac = self._get(place, own, "mac", str) or on_link.get(f"addr{end.side}") or host.mac
        switch_mac = on_link.get(f"addr{other.side}")
        for each in filter(None, (mac, switch_mac)):
            if not (isinstance(each, str) and MAC.fullmatch(each)):
                self._fail(place, f"{each!r:.60} is not a MAC address, such as 08:00:00:00:01:11")
        gateway, arp = neighbours(map(str, self._get(place, own, "commands", list) or ()))
        gateway = gateway or (switch_mac and plain_mac(switch_mac)) or host.gateway_mac
        return replace(host, mac=plain_mac(mac), gateway_mac=gateway, arp=arp)

    def _get(self, place: str, parent: Mapping[str, Any], key: str, kind: type) -> Any:
        if (value := parent.get(key)) is not None and not isinstance(value, kind):
            self._fail(f"{place}.{key}".lstrip("."), f"must be {_NOUNS[kind]}, not {value!r:.40}")
        return value

    def _warn_of_ignored(self, place: str, options: Mapping[str, Any]) -> None:
        for key in (each for each in _IGNORED if options.get(each) and each not in self._warned):
            self._warned.add(key)
            warn(f"{self._origin}: {f'{place}.{key}'.lstrip('.')} {_IGNORED[key]}")

    def _warn_of_unknown(self, place: str, options: Mapping[str, Any], known: str) -> None:
        for key in sorted(map(str, options.keys() - {*known.split(), *_IGNORED, *self._warned})):
            self._warned.add(key)
            warn(f"{self._origin}: {place}: ignoring the {unknown('key', key, known.split())}")

    def _fail(self, place: str, cause: str) -> NoReturn:
        raise InputError(f"{self._origin}: {place}: {cause}")


def _is_old_tutorial(document: dict[str, Any]) -> bool:
    """Until August 2019 the tutorials listed hosts by name alone, and links had no ports."""
    if document.keys() & {"topology", "assignment_strategy"}:
        return False
    hosts, switches, links = (document.get(key) for key in ("hosts", "switches", "links"))
    if not (isinstance(hosts, list) and isinstance(switches, dict) and isinstance(links, list)):
        return False
    names = [*hosts, *switches, *(name for link in links for name in link[:2])]
    return (
        all(_OLD_NAME.fullmatch(each) for each in names)
        and all((each in hosts) == each.startswith("h") for each in names)
        and not any(isinstance(link[-1], dict) for link in links)
    )


def _by_names(ends: tuple[LinkEnd, LinkEnd]) -> list[Any]:
    return [_natural(each.node) for each in ends]


def _natural(name: str) -> list[Any]:
    """So that s2 comes before s10."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split("([0-9]+)", name))]
