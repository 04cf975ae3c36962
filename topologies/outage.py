"""What has failed, and the network that is left."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

from topologies.model import Topology

PartKind = Literal["link", "switch", "middlebox", "controller"]
# The dedicated root controller has no id in the topology, and no id is empty.
DEDICATED_ROOT = ""


@dataclass(frozen=True, order=True)
class Part:
    """A link by its two ends in the topology's order, or anything else by its one id."""

    kind: PartKind
    ids: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.kind}:{','.join(self.ids) or 'root'}"


Outage = frozenset[Part]


def ids_of(outage: Outage, kind: PartKind) -> set[str]:
    return {part.ids[0] for part in outage if part.kind == kind}


def ranked_controllers(topology: Topology, flat: bool) -> list[str]:
    """The first that lives is the root. A `flat` control plane has no dedicated one."""
    return [*([] if flat else [DEDICATED_ROOT]), *(each.id for each in topology.controllers)]


def heirs(topology: Topology, dead: set[str]) -> dict[str, str]:
    """Who is master of each domain: its own controller, or the living one that it borders most."""
    living = [each.id for each in topology.controllers if each.id not in dead]
    borders = Counter(
        (topology.switch[a].controller, topology.switch[b].controller)
        for a, b in topology.capacity_mbps
    )
    return {
        each.id: max(living, key=lambda other: (other == each.id, borders[each.id, other]))
        for each in topology.controllers
    }


@lru_cache(maxsize=8)
def degraded(topology: Topology, outage: Outage) -> Topology:
    """A dead switch stays, with no link, rule or middlebox, so that its flows can be rejected."""
    if not outage:
        return topology
    switches, controllers = ids_of(outage, "switch"), ids_of(outage, "controller")
    boxes, heir = switches | ids_of(outage, "middlebox"), heirs(topology, controllers)
    return replace(
        topology,
        controllers=tuple(each for each in topology.controllers if each.id not in controllers),
        switches=tuple(
            replace(
                each,
                controller=heir[each.controller],
                rules=0 if each.id in switches else each.rules,
                middlebox=None if each.id in boxes else each.middlebox,
            )
            for each in topology.switches
        ),
        links=tuple(
            link
            for link in topology.links
            if Part("link", (link.a, link.b)) not in outage and not switches & {link.a, link.b}
        ),
    )
