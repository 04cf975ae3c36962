"""A network as a foreign file gives it: nodes and edges, and perhaps demands."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from statistics import median_low

from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.phrases import counted, figure, listed
from topologies.model import Host
from topologies.schema import (
    LARGEST,
    LONGEST_DELAY_MS,
    MAX_LINKS,
    MAX_NAME_LENGTH,
    MAX_SWITCHES,
    SMALLEST,
)

Position = tuple[float, float]

FIBRE_KM_A_MS = 200
_EARTH_RADIUS_KM = 6371
_MOST_PROBLEMS = 100


@dataclass(frozen=True)
class Demand:
    """Traffic between two switches. `origin` is its file and line."""

    source: str
    destination: str
    rate_mbps: float
    origin: str

    @property
    def ends(self) -> tuple[str, str]:
        return self.source, self.destination


@dataclass
class Sketch:
    """A reader adds to it, and `check` then raises all the problems that it noted.

    With `is_on_the_globe`, positions are longitudes and latitudes, if they all can be.
    `module_mbps` is the capacity that can be bought for a link, any number of times.
    """

    name: str
    origin: str
    positions: dict[str, Position | None] = field(default_factory=dict)
    demands: list[Demand] = field(default_factory=list)
    is_on_the_globe: bool = False
    module_mbps: dict[frozenset[str], float] = field(default_factory=dict)
    _delays_ms: dict[frozenset[str], float] = field(default_factory=dict)
    _name_of: dict[Hashable, str] = field(default_factory=dict)
    _switches_of_host: dict[str, list[str]] = field(default_factory=dict)
    _has_host_link_settings: bool = False
    _speeds: dict[tuple[str, str], list[float | None]] = field(
        default_factory=lambda: defaultdict(list)
    )
    _problems: list[str] = field(default_factory=list)

    def complain(self, place: str, cause: str) -> None:
        self._problems.append(f"{self.origin}: {_as_name(place)}: {cause}")
        if len(self._problems) >= _MOST_PROBLEMS:
            raise InputError(*self._problems, f"{self.origin}: the rest was not checked")

    def add_node(
        self,
        place: str,
        key: Hashable,
        label: object,
        x: object = None,
        y: object = None,
        is_host: bool = False,
    ) -> None:
        """A label that is missing or taken gets the node's key."""
        if key in self._name_of:
            self.complain(place, f"duplicate node {key!r:.120}")
            return
        name = base = _as_name(label) or _as_name(key) or "node"
        while name in self.positions or name in self._switches_of_host:
            name = f"{base} ({_as_name(key)[:12]})" if name == base else name + "'"
            if len(name) > MAX_NAME_LENGTH:
                name = f"{base} #{len(self._name_of)}"
        self._name_of[key] = name
        if is_host:
            self._switches_of_host[name] = []
        else:
            self.positions[name] = _position(x, y)
        check_size(self.origin, len(self.positions), len(self._switches_of_host))

    def add_edge(
        self,
        place: str,
        a: Hashable,
        b: Hashable,
        mbps: float | None,
        one_way: bool = False,
        delay_ms: float | None = None,
        module_mbps: float = 0.0,
    ) -> None:
        ends = self._ends(place, a, b)
        if ends and any(end in self._switches_of_host for end in ends):
            self._has_host_link_settings |= bool(mbps or delay_ms)
            for host, switch in (ends, ends[::-1]):
                if host in self._switches_of_host and switch in self.positions:
                    self._switches_of_host[host].append(switch)
        elif ends and ends[0] != ends[1]:
            self._speeds[ends].append(mbps or None)
            pair = frozenset(ends)
            if delay_ms is not None:
                self._delays_ms[pair] = max(delay_ms, self._delays_ms.get(pair, 0.0))
            if module_mbps:
                self.module_mbps[pair] = max(module_mbps, self.module_mbps.get(pair, 0.0))
            if not one_way:
                self._speeds[ends[1], ends[0]].append(mbps or None)
            check_size(self.origin, 0, len(self._speeds))

    def add_demand(self, place: str, a: Hashable, b: Hashable, mbps: float | None) -> None:
        if (ends := self._ends(place, a, b)) and mbps:
            self.demands.append(Demand(*ends, mbps, f"{self.origin}: {place}"))

    def amount(self, place: str, value: object, mbps_a_unit: float = 1.0) -> float | None:
        """A speed or a demand in Mbit/s, which may be 0."""
        try:
            mbps = float(str(value)) * mbps_a_unit
        except ValueError:
            mbps = math.nan
        if mbps == 0 or SMALLEST <= mbps <= LARGEST:
            return float(f"{mbps:.12g}")
        if 0 < mbps < math.inf:
            self.complain(place, f"{mbps:g} Mbit/s is not between {SMALLEST:g} and {LARGEST:g}")
        else:
            self.complain(place, f"{value!r:.40} is not a finite number from 0 up")
        return None

    def delay(self, place: str, value: object, ms_a_unit: float = 1.0) -> float | None:
        """A delay in ms. A bad one gives a warning and None, because planning needs no delay."""
        with suppress(ValueError):
            if 0 <= (delay_ms := float(str(value)) * ms_a_unit) <= LONGEST_DELAY_MS:
                return delay_ms
        warn(f"{self.origin}: {place}: {value!r:.40} is not a delay from 0 to 10 s, and is ignored")
        return None

    def check(self) -> "Sketch":
        if not self.positions:
            self.complain("nodes", "there are no switches")
        if self._problems:
            raise InputError(*self._problems)
        return self

    def hosts(self) -> tuple[Host, ...]:
        """Each host on the first switch that it is linked to."""
        linked = self._switches_of_host
        for names, change in (
            ([h for h in linked if not linked[h]], "linked to no switch, and so left out"),
            (
                [h for h in linked if len(set(linked[h])) > 1],
                "kept on the first of several switches",
            ),
        ):
            if names:
                noun, verb = ("host", "is") if len(names) == 1 else ("hosts", "are")
                warn(f"{self.origin}: the {noun} {listed(names)} {verb} {change}")
        if self._has_host_link_settings:
            warn(f"{self.origin}: the speeds and delays of links to hosts are ignored")
        return tuple(Host(host, switches[0]) for host, switches in linked.items() if switches)

    def known_speeds(self) -> list[float]:
        return [mbps for speeds in self._speeds.values() for mbps in speeds if mbps]

    def links(self, default_mbps: float) -> dict[tuple[str, str], float]:
        """Parallel edges add up, and a link whose directions differ gets the slower one's speed."""
        total = {
            ends: sum(each or default_mbps for each in speeds)
            for ends, speeds in self._speeds.items()
        }
        links: dict[tuple[str, str], float] = {}
        for (a, b), mbps in total.items():
            if (b, a) not in links:
                links[a, b] = min(mbps, total.get((b, a), mbps))
        return links

    def delays_ms(self) -> dict[tuple[str, str], float]:
        """Each link's longest stated delay, else that of a straight fibre, else the median."""
        known = [position for position in self.positions.values() if position]
        has_map = self.is_on_the_globe and all(abs(x) <= 180 and abs(y) <= 90 for x, y in known)
        links, delays = self.links(1), {}
        for a, b in links:
            if frozenset((a, b)) in self._delays_ms:
                delays[a, b] = self._delays_ms[frozenset((a, b))]
            elif has_map and (one := self.positions[a]) and (other := self.positions[b]):
                delays[a, b] = _great_circle_km(one, other) / FIBRE_KM_A_MS
        usual = round(median_low(delays.values() or [0.0]), 6)
        if missing := len(links) - len(delays):
            self._note(
                missing, len(links), f"have|has no delay, and get|gets {figure(usual, 6)} ms"
            )
        return {ends: round(delays.get(ends, usual), 6) for ends in links}

    def note_changes(self, default_mbps: float) -> None:
        """Tell the user how the edges became links."""
        speeds = [(self._speeds[a, b], self._speeds.get((b, a))) for a, b in self.links(1)]
        for count, change in (
            (
                sum(None in ours for ours, _ in speeds),
                f"have|has no speed, and get|gets {figure(default_mbps, 6)} Mbit/s",
            ),
            (
                sum(len(ours) > 1 for ours, _ in speeds),
                "stand|stands for parallel edges, and get|gets their sum",
            ),
            (
                sum(ours != back for ours, back in speeds),
                "differ|differs by direction, and get|gets the slower speed both ways",
            ),
        ):
            if count:
                self._note(count, len(speeds), change)

    def _note(self, count: int, links: int, change: str) -> None:
        """`change` has each verb as PLURAL|SINGULAR."""
        words = re.sub(r"(\w+)\|(\w+)", r"\2" if count == 1 else r"\1", change)
        warn(f"{self.origin}: {count:,} of {counted(links, 'link')} {words}")

    def use_switches(self, keys: Iterable[tuple[Hashable, str]]) -> "Sketch":
        """For a file that holds only demands: the switch that each of its keys means."""
        self._name_of = dict(keys)
        self.positions = dict.fromkeys(self._name_of.values())
        return self

    def _ends(self, place: str, a: Hashable, b: Hashable) -> tuple[str, str] | None:
        for key in (a, b):
            if key not in self._name_of:
                self.complain(place, unknown("node", str(key), map(str, self._name_of)))
                return None
        return self._name_of[a], self._name_of[b]


def check_size(origin: str, nodes: int, edges: int) -> None:
    """A reader whose parser is slow counts first. A link may have an edge in each direction."""
    if nodes > MAX_SWITCHES or edges > 2 * MAX_LINKS:
        raise InputError(
            f"{origin}: has too many {'nodes' if nodes > MAX_SWITCHES else 'edges'}: "
            f"the limits are {MAX_SWITCHES:,} nodes and {MAX_LINKS:,} links"
        )


def _great_circle_km(one: Position, other: Position) -> float:
    x1, y1, x2, y2 = map(math.radians, (*one, *other))
    haversine = (
        math.sin((y2 - y1) / 2) ** 2 + math.cos(y1) * math.cos(y2) * math.sin((x2 - x1) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(math.sqrt(min(1.0, haversine)))


def _as_name(label: object) -> str:
    text = "" if label is None else unicodedata.normalize("NFC", str(label))
    printable = "".join(" " if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)
    return " ".join(printable.split())[: MAX_NAME_LENGTH - 20].strip()


def _position(x: object, y: object) -> Position | None:
    try:
        position = float(str(x)), float(str(y))
    except ValueError:
        return None
    return position if all(abs(each) <= LARGEST for each in position) else None
