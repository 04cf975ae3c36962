"""Telling macroflows apart on the wire.

A macroflow is every packet that enters at its source switch for one last address byte of the hosts
at its destination. That is a single wildcard match for any protocol, fragments included.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from p4steer_base.errors import InputError
from topologies.wiring import OWN_ADDRESS_BYTE
from traffic.flows.macroflow import Identity, Macroflow

_LAST_BYTES = range(OWN_ADDRESS_BYTE + 1, 255)


def last_bytes(
    flows: Sequence[Macroflow], in_use: Mapping[Identity, int] | None = None
) -> dict[str, int]:
    """Each flow's last address byte: its own `in_use`, or the lowest free between its ends."""
    known = dict(in_use or {})
    taken: dict[tuple[str, str], set[int]] = defaultdict(set)
    for (_, source, destination), byte in known.items():
        taken[source, destination].add(byte)
    for flow in flows:
        if flow.identity not in known:
            others = taken[flow.source, flow.destination]
            if len(others) == len(_LAST_BYTES):
                raise InputError(
                    f"{flow.place}: a run can have at most {len(others)} flows from {flow.source} "
                    f"to {flow.destination} at once"
                )
            known[flow.identity] = next(byte for byte in _LAST_BYTES if byte not in others)
            others.add(known[flow.identity])
    return {flow.id: known[flow.identity] for flow in flows}
