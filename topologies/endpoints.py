"""Where each switch serves P4Runtime, and the file that says so for switches run elsewhere."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from p4steer_base.errors import InputError, unknown
from p4steer_base.text import read_bytes, read_text
from topologies.wiring import CPU_PORT, Wiring

_HOST_AND_PORT = re.compile(
    r"(?:\[([\w:.%]+)\]|((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)):(\d{1,5})", re.ASCII
)


@dataclass(frozen=True)
class Tls:
    """PEM files: the authority that signed the switch's certificate, and perhaps our own pair."""

    __pydantic_config__: ClassVar[ConfigDict] = ConfigDict(extra="forbid")
    cacert: Path
    cert: Path | None = None
    key: Path | None = None


@dataclass(frozen=True)
class Endpoint:
    """`ports` gives the port to each neighbour and host by its id. Without it, they are ours."""

    __pydantic_config__: ClassVar[ConfigDict] = ConfigDict(extra="forbid")
    id: str
    address: str
    device_id: Annotated[int, Field(ge=0, lt=1 << 64)]
    ports: dict[str, Annotated[int, Field(ge=1, lt=CPU_PORT)]] = field(default_factory=dict)
    tls: Tls | None = None


Endpoints = dict[str, Endpoint]


def socket_of(address: str) -> str | tuple[str, int]:
    """A Unix socket's path, or a host and a port. Raises ValueError for anything else."""
    if path := re.fullmatch(r"unix:(?://(?=/))?([^\0]+)", address):
        return path[1]
    place = _HOST_AND_PORT.fullmatch(address)
    if not place or not 0 < int(place[3]) < 1 << 16:
        raise ValueError(f"the address {address!r} is not HOST:PORT, [IPV6]:PORT or unix:PATH")
    return place[1] or place[2], int(place[3])


def cabling_of(endpoints: Endpoints) -> dict[str, dict[str, int]]:
    return {name: each.ports for name, each in endpoints.items()}


def read_endpoints(path: Path, wiring: Wiring) -> Endpoints:
    """One for each switch of the network. A TLS file's path is taken from this file's folder."""
    try:
        listed = TypeAdapter(list[Endpoint]).validate_json(read_text(path), strict=True)
    except ValidationError as error:
        places = (
            ("".join(f"[{part!r}]" for part in e["loc"]) or "top level", e["msg"])
            for e in error.errors()
        )
        raise InputError(*(f"{path}: {place}: {cause}" for place, cause in places)) from None
    if problems := [f"{path}: {problem}" for problem in _problems(listed, wiring)]:
        raise InputError(*problems)
    return {
        each.id: replace(each, tls=each.tls and _located(each.tls, path.parent)) for each in listed
    }


def _problems(listed: list[Endpoint], wiring: Wiring) -> Iterator[str]:
    counts = Counter(each.id for each in listed)
    yield from (
        f"switch {name!r} is listed {counts[name]} times, not once"
        for name in wiring.number
        if counts[name] != 1
    )
    places = Counter((each.address, each.device_id) for each in listed)
    for index, each in enumerate(listed):
        if each.id not in wiring.number:
            yield f"[{index}]: {unknown('switch', each.id, wiring.number)}"
            continue
        try:
            socket_of(each.address)
        except ValueError as error:
            yield f"[{index}]: {error}"
        if places[each.address, each.device_id] > 1:
            yield f"[{index}]: another switch has the same address and device id"
        needed = [*wiring.topology.graph[each.id], *(host.id for host in wiring.hosts_at[each.id])]
        if each.ports and (
            set(each.ports) != set(needed) or len(set(each.ports.values())) < len(needed)
        ):
            yield f"[{index}]: ports must give each of {', '.join(needed)} a port of its own"
        if each.tls and (each.tls.cert is None) != (each.tls.key is None):
            yield f"[{index}]: tls needs cert and key together"
        if each.tls and each.address.startswith("unix:"):
            yield f"[{index}]: tls needs a host to check the certificate against, not a unix: path"


def _located(tls: Tls, folder: Path) -> Tls:
    def locate(file: Path) -> Path:
        if b"-----BEGIN" not in read_bytes(path := (folder / file).absolute()):
            raise InputError(f"{path}: is not a PEM file")
        return path

    return Tls(locate(tls.cacert), tls.cert and locate(tls.cert), tls.key and locate(tls.key))
