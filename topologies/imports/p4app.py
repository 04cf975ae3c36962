"""The P4 tutorials' topology.json and p4-utils' p4app.json, which both describe a Mininet."""

import re
from pathlib import Path
from typing import Any

from p4steer_base.units import mbps_a_unit, ms_a_unit, quantity
from topologies.imports.sketch import Sketch

_SHAPES = '["a", "b"], then perhaps a delay and a bandwidth, or an object of options'


def is_p4app(document: dict[str, Any]) -> bool:
    """Our own files have controllers, and their switches and links are lists of objects."""
    network = network_of(document)
    links = network.get("links")
    if isinstance(links, list) and links and all(isinstance(link, dict) for link in links):
        return False
    return "controllers" not in network and (
        isinstance(network.get("switches"), dict)
        or (isinstance(links, list) and any(isinstance(link, list) for link in links))
    )


def read_p4app(document: dict[str, Any], path: Path) -> Sketch:
    sketch, network = Sketch(path.stem, str(path)), network_of(document)
    names: set[str] = set()
    for key in ("switches", "routers", "hosts"):
        listed = network.get(key) or []
        if not isinstance(listed, dict | list) or not all(isinstance(n, str) for n in listed):
            sketch.complain(key, "must be an object or a list of names")
            continue
        names.update(listed)
        for name in listed:
            sketch.add_node(key, name, name, is_host=key == "hosts")
    defaults, links = network.get("default") or {}, network.get("links", [])
    if not isinstance(defaults, dict):
        sketch.complain("default", "must be an object with keys")
    elif not isinstance(links, list):
        sketch.complain("links", "must be a list")
    else:
        for index, link in enumerate(links):
            _add_link(sketch, f"links[{index}]", link, link_defaults(network, defaults), names)
    return sketch.check()


def network_of(document: dict[str, Any]) -> dict[str, Any]:
    inner = document.get("topology")
    return inner if isinstance(inner, dict) else document


def link_defaults(network: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """Older files have `default_bw` and the like in place of `default`."""
    older = {key: network.get(f"default_{key}") for key in ("bw", "delay", "loss")}
    return older | {"max_queue_size": network.get("default_queue_length")} | stated


def link_of(link: object, defaults: dict[str, Any]) -> tuple[str, str, dict[str, Any]]:
    """Its ends, and its options under p4-utils' names. Raises ValueError."""
    match link:
        case [str(a), str(b), dict(own)]:
            return a, b, defaults | own
        case [str(a), str(b), *rest] if len(rest) <= 2:
            options = defaults | dict(zip(("delay", "bw"), rest, strict=False))
            if rest and isinstance(rest[0], int | float):
                options["delay"] = f"{rest[0]}ms"
            return a, b, options
    raise ValueError(f"must be {_SHAPES}")


def _add_link(
    sketch: Sketch, place: str, link: object, defaults: dict[str, Any], names: set[str]
) -> None:
    try:
        a, b, options = link_of(link, defaults)
    except ValueError as error:
        sketch.complain(place, str(error))
        return
    mbps = delay_ms = None
    if (bw := options.get("bw")) is not None:
        mbps = sketch.amount(place, quantity(bw, mbps_a_unit, "Mbps") or bw)
    if (delay := options.get("delay")) is not None:
        # Mininet hands a delay to tc, which takes a bare number as microseconds.
        stated = quantity(delay, ms_a_unit, "us")
        delay_ms = sketch.delay(place, delay if stated is None else stated)
    a, b = (end if end in names else re.sub(r"-p\d+$", "", end) for end in (a, b))
    sketch.add_edge(place, a, b, mbps, delay_ms=delay_ms)
