"""The P4 tutorials' topology.json and p4-utils' p4app.json, which both describe a Mininet.

`P4App` is the one reading of such a file. The planner's Sketch is made from it here, and the
network of `run-p4` in p4steer/own_p4/topology.py.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p4steer_base.units import mbps_a_unit, ms_a_unit, quantity
from topologies.imports.sketch import Sketch

_WITH_PORT = re.compile(r"(.+)-p(\d{1,99})")
_SHAPES = '["a", "b"], then perhaps a delay and a bandwidth, or an object of options'


@dataclass
class LinkEnd:
    """`side` is "1" or "2", as in the keys of the link's `options`, which have p4-utils' names.

    `port` is the one that is written after the node's name, as in s1-p2.
    """

    node: str
    port: int | None
    side: str
    place: str
    options: dict[str, Any]

    @property
    def mbps(self) -> float | None:
        """The link's bandwidth. None if it has none, or one that cannot be read."""
        return quantity(self.options.get("bw"), mbps_a_unit, "Mbps")

    @property
    def delay_ms(self) -> float | None:
        """Mininet hands a delay to tc, which takes a bare number as microseconds."""
        return quantity(self.options.get("delay"), ms_a_unit, "us")


class P4App:
    """The nodes and links of a file. `complain` gets the place and the cause of each problem."""

    def __init__(self, document: dict[str, Any], complain: Callable[[str, str], None]) -> None:
        self.network, self._complain = _network_of(document), complain

    def nodes(self, key: str) -> list[tuple[str, Any]]:
        """The names of the "switches", "routers" or "hosts", each with its options or None."""
        listed = self.network.get(key) or []
        if not isinstance(listed, dict | list) or not all(isinstance(n, str) for n in listed):
            self._complain(key, f"must be an object or a list of names, not {listed!r:.40}")
            return []
        return list(listed.items()) if isinstance(listed, dict) else [(n, None) for n in listed]

    def links(self, names: Collection[str]) -> Iterator[tuple[LinkEnd, LinkEnd]]:
        """`names` are the nodes'. An end that is none of them may be a name and a port."""
        stated, links = self.network.get("default") or {}, self.network.get("links")
        if not isinstance(stated, dict):
            self._complain("default", f"must be an object with keys, not {stated!r:.40}")
            return
        if not isinstance(links, list | None):
            self._complain("links", f"must be a list, not {links!r:.40}")
            return
        # Older files have `default_bw` and the like in place of `default`.
        older = {key: self.network.get(f"default_{key}") for key in ("bw", "delay", "loss")}
        defaults = older | {"max_queue_size": self.network.get("default_queue_length")} | stated
        for index, link in enumerate(links or ()):
            place = f"links[{index}]"
            if (own := _options_of(link)) is None:
                self._complain(place, f"must be {_SHAPES}")
                continue
            yield (
                LinkEnd(*_node_and_port(link[0], names), "1", place, defaults | own),
                LinkEnd(*_node_and_port(link[1], names), "2", place, defaults | own),
            )


def is_p4app(document: dict[str, Any]) -> bool:
    """Our own files have controllers, and their switches and links are lists of objects."""
    network = _network_of(document)
    links = network.get("links")
    if isinstance(links, list) and links and all(isinstance(link, dict) for link in links):
        return False
    return "controllers" not in network and (
        isinstance(network.get("switches"), dict)
        or (isinstance(links, list) and any(isinstance(link, list) for link in links))
    )


def read_p4app(document: dict[str, Any], path: Path) -> Sketch:
    sketch = Sketch(path.stem, str(path))
    app, names = P4App(document, sketch.complain), set[str]()
    for key in ("switches", "routers", "hosts"):
        for name, _ in app.nodes(key):
            names.add(name)
            sketch.add_node(key, name, name, is_host=key == "hosts")
    for a, b in app.links(names):
        bw, delay = a.options.get("bw"), a.options.get("delay")
        mbps = None if bw is None else sketch.amount(a.place, a.mbps or bw)
        delay = delay if a.delay_ms is None else a.delay_ms
        delay_ms = None if delay is None else sketch.delay(a.place, delay)
        sketch.add_edge(a.place, a.node, b.node, mbps, delay_ms=delay_ms)
    return sketch.check()


def _network_of(document: dict[str, Any]) -> dict[str, Any]:
    inner = document.get("topology")
    return inner if isinstance(inner, dict) else document


def _options_of(link: object) -> dict[str, Any] | None:
    """The options that a link itself states. None if it does not have a link's shape."""
    match link:
        case [str(), str(), dict(own)]:
            return own
        case [str(), str(), *rest] if len(rest) <= 2:
            if rest and isinstance(rest[0], int | float):
                rest[0] = f"{rest[0]}ms"
            return dict(zip(("delay", "bw"), rest, strict=False))
    return None


def _node_and_port(text: str, names: Collection[str]) -> tuple[str, int | None]:
    found = None if text in names else _WITH_PORT.fullmatch(text)
    return (found[1], int(found[2])) if found else (text, None)
