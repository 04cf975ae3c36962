"""Telling macroflows apart on the wire.

A macroflow is every packet that enters at its source switch for one last address byte of the hosts
at its destination. That is a single wildcard match for any protocol, fragments included.
"""

from collections import Counter
from collections.abc import Sequence

from topologies.errors import InputError
from topologies.wiring import OWN_ADDRESS_BYTE
from traffic.macroflow import Macroflow

_LAST_BYTES = range(OWN_ADDRESS_BYTE + 1, 255)


def last_bytes(flows: Sequence[Macroflow]) -> dict[str, int]:
    """Each flow's last address byte: 2 for the first flow between two switches, then 3, and on."""
    seen = Counter[tuple[str, str]]()
    result = {}
    for flow in flows:
        earlier = seen[flow.source, flow.destination]
        if earlier == len(_LAST_BYTES):
            raise InputError(
                f"{flow.place}: a run can have at most {earlier} flows from {flow.source} to "
                f"{flow.destination} in a slot"
            )
        result[flow.id] = _LAST_BYTES[earlier]
        seen[flow.source, flow.destination] += 1
    return result
