"""A macroflow's packets, as keys of the `classify` and `owner` tables."""

from ipaddress import ip_network

from control_plane.rules.rule import Value
from traffic.flows.match import ALL_PORTS, Match, Prefix


def address_key(name: str, prefix: Prefix) -> dict[str, Value]:
    """`name` is source or destination. P4Runtime wants a key that matches anything left out."""
    key = name + "6" * (prefix.version == 6)
    return {key: (int(prefix.network_address), int(prefix.netmask))} if prefix.prefixlen else {}


def host_key(address: str) -> dict[str, Value]:
    """The key that matches packets to one of a host's `addresses`."""
    return address_key("destination", ip_network(address.partition("/")[0]))


def match_key(match: Match) -> dict[str, Value]:
    key: dict[str, Value] = {"version": (match.version, 0xF)} if match.version else {}
    for name, prefix in (("source", match.source), ("destination", match.destination)):
        key |= address_key(name, prefix) if prefix else {}
    if match.protocol is not None:
        key["protocol"] = (match.protocol, 0xFF)
    if match.has_ports:
        key["has_ports"] = (1, 1)
    for name, ports in (("source", match.source_ports), ("destination", match.destination_ports)):
        if ports and ports != ALL_PORTS:
            key[f"{name}_ports"] = (ports[0], ports[-1])
    return key
