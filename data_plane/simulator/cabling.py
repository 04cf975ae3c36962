"""What a simulated network is made of. This loads no compiled code, and knows no program."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

HOST_PORT = 0


class Port(NamedTuple):
    """Of a switch or a host. A host has only HOST_PORT."""

    node: str
    number: int


@dataclass(frozen=True)
class Channel:
    """One direction of a link, with the queue before it. `loss` is its chance to drop a frame.

    With several `priorities` there is a queue for each, and the discipline is `priority`.
    """

    start: Port
    end: Port
    mbps: float
    queue_bytes: int
    delay_ms: float = 0.0
    loss: float = 0.0
    discipline: str = "drop_tail"
    priorities: int = 1


@dataclass(frozen=True)
class Cabling:
    """`cpu_ports` has every switch, and `hosts` every host.

    A host is either plugged straight into a switch's port, with no link to delay its frames, or has
    None there and `links` of its own. A middlebox is a queue that a frame passes when it
    recirculates through that port. What leaves by one of the `attachments` is handed to Python.
    """

    cpu_ports: Mapping[str, int]
    hosts: Mapping[str, Port | None]
    links: Sequence[Channel]
    middleboxes: Sequence[Channel] = ()
    attachments: Mapping[str, int] = field(default_factory=dict)
