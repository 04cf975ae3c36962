"""What a user's program did, in words: each step of a traced packet, and why it dropped others."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence

from data_plane.simulator import records
from data_plane.simulator.cabling import Port
from data_plane.simulator.clock import PS_A_SECOND
from data_plane.simulator.network import SimulatedNetwork, packet_of
from data_plane.switch.compiler import abi
from data_plane.switch.lookups import Lookup, lookups_of
from data_plane.switch.pipeline import frame_of
from p4steer.own_p4.addresses import Host
from p4steer.own_p4.entries import shown
from p4steer.own_p4.hosts import objection
from p4steer.own_p4.switch import P4Switch
from p4steer.results.documents import Row

# A switch explains its first losses in a slot, and from then on ever fewer: one in so many so far.
_SAMPLED_FROM = 16
_MOST_CAUSES = 3
_AT_QUEUES = {
    records.QUEUE_FULL: "the full queue from {} to {} dropped it",
    records.LINK_DOWN: "it was lost on the link from {} to {}, which is down",
    records.BY_CHANCE: "the lossy link from {} to {} lost it",
}
_COLUMNS = {
    records.BY_PROGRAM: "why_dropped",
    records.UNSENT: "why_unsent",
    records.NO_GROUP: "why_unsent",
}


class Tracer:
    """A story is a list of rows of the table `traces`. A packet's copies share its story."""

    def __init__(
        self, network: SimulatedNetwork, switches: Mapping[str, P4Switch], hosts: Mapping[str, Host]
    ) -> None:
        self._network, self._switches, self._hosts = network, switches, hosts
        self._nodes, self._numbers = list(network.nodes), itertools.count(1)
        self._queue_at = {each.start: n for n, each in enumerate(network.cabling.links)}
        self._stories: dict[int, dict[int, list[Row]]] = defaultdict(dict)
        self._lost_before: dict[str, int] = {}
        self._causes: dict[tuple[str, str], dict[object, list[str]]] = defaultdict(dict)
        network.on_step, network.on_end = self._note_step, self._note_end

    def begin(self, host: str, due_ps: int) -> tuple[int, list[Row]]:
        """The number for a frame that a host is to send then, and its story."""
        story = [{"time_s": due_ps / PS_A_SECOND, "story": f"{host} sent it"}]
        self._stories[records.UNTRACKED][number := next(self._numbers)] = story
        return number, story

    def stories_of(self, source: int, host: str) -> list[list[Row]]:
        """Those of the first frames of a flow from this host, in order."""
        stories = [story for _, story in sorted(self._stories[source].items())]
        for first, *_ in stories:
            first["story"] = f"{host} sent it"
        return stories

    def forget(self) -> None:
        self._stories.clear()

    def explain_losses(self) -> None:
        """From now until `causes` is called."""
        self._causes.clear()
        for name in self._switches:
            record = self._network.nodes[name]
            self._lost_before[name] = record.dropped + record.unsent
            record.explain_at = self._lost_before[name] + 1

    def causes(self, switch: str) -> Row:
        """Its commonest causes of loss, each with the key of the first packet that it befell."""
        self._network.nodes[switch].explain_at = 0
        return {
            column: "; for others, ".join(each[0] for each in ranked[:_MOST_CAUSES])
            for column in dict.fromkeys(_COLUMNS.values())
            for ranked in [sorted(self._causes[switch, column].values(), key=len, reverse=True)]
        }

    def _note_step(self, switch: str, address: int, outcome: int) -> None:
        packet = packet_of(address)
        for each in self._lookups(switch, packet)[packet.first_lookup :]:
            if each.table in self._switches[switch].table_names:
                action = each.action["name"] if each.action else ""
                cells = {"table": each.table, "key": _key(each), "hit": each.is_hit}
                self._add(
                    address, f"{switch}: {_words(each)}", switch=switch, action=action, **cells
                )
        if outcome & abi.CLONED:
            self._add(address, f"{switch} cloned it to session {packet.session}")
        if (
            outcome & ~abi.CLONED == abi.SENT
            and packet.out_port == self._network.cabling.cpu_ports[switch]
        ):
            return
        if text := {
            abi.SENT: f"sent it out of port {packet.out_port}",
            abi.LOOPED: "parsed it again",
            abi.MULTICAST: f"copied it to multicast group {packet.group}",
        }.get(outcome & ~abi.CLONED):
            self._add(address, f"{switch} {text}")

    def _note_end(self, fate: int, at: int, address: int) -> None:
        if fate in _AT_QUEUES:
            self._add(address, _AT_QUEUES[fate].format(*self._network.links[at]))
            return
        node, packet = self._nodes[at], packet_of(address)
        if fate == records.ARRIVED:
            why = objection(self._hosts[node], frame_of(packet))
            self._add(address, f"{node} received it" + f", but {why}" * bool(why))
        elif fate == records.TO_CPU:
            self._add(address, f"{node} gave it to the controller")
        elif fate == records.SWITCH_DOWN:
            self._add(address, f"it was lost at {node}, which is down")
        elif node in self._hosts:
            self._add(address, f"it was lost at {node}, whose link is down")
        else:
            lookups, ending = self._cause(fate, node, packet)
            cause = ", and ".join([*(self._blame(node, each) for each in lookups), *ending])
            self._add(address, f"{node} dropped it: {cause}")
            record = self._network.nodes[node]
            if 0 < record.explain_at <= (lost := record.dropped + record.unsent):
                record.explain_at = lost + 1 + (lost - self._lost_before[node]) // _SAMPLED_FROM
                kind = *((e.table, e.is_hit, id(e.action)) for e in lookups), *ending
                self._causes[node, _COLUMNS[fate]].setdefault(kind, []).append(cause)

    def _cause(self, fate: int, node: str, packet: abi.Packet) -> tuple[list[Lookup], list[str]]:
        """The lookups that are to blame for a switch's loss, and then what else is."""
        switch, lookups = self._switches[node], self._lookups(node, packet)
        layout, port = switch.pipeline.layout, packet.out_port
        ingress = [each for each in lookups if each.control == "ingress"]
        if fate == records.NO_GROUP:
            return _deciding(switch, ingress, None), [f"multicast group {packet.group} has no port"]
        if fate == records.BY_PROGRAM and packet.priority >= (
            count := layout.features.priority_queues
        ):
            return [], [f"the priority was too high for --priority-queues {count}"]
        if fate == records.BY_PROGRAM:
            found = _deciding(switch, lookups[len(ingress) :] or ingress, abi.DROP_PORT)
            return found, [] if found else ["the parser chose the drop port"]
        if (number := self._queue_at.get(Port(node, port))) is None:
            is_copy = layout.is_split and packet.instance >= 0
            return [] if is_copy else _deciding(switch, ingress, port), [f"port {port} has no link"]
        is_down = self._network.queues[number].is_down
        return [], [
            f"the link at port {port} " + ("was down" if is_down else "takes no frame so long")
        ]

    def _blame(self, node: str, lookup: Lookup) -> str:
        switch = self._switches[node]
        if lookup.table in switch.table_names:
            return _words(lookup)
        assert lookup.action is not None
        if any(each.preamble.name == lookup.action["name"] for each in switch.p4info.actions):
            return f"{lookup.control} called {_call(lookup)}"
        drops = any(each["op"] in ("mark_to_drop", "drop") for each in lookup.action["primitives"])
        return f"{lookup.control} {'called mark_to_drop' if drops else 'set egress_spec'}"

    def _lookups(self, switch: str, packet: abi.Packet) -> list[Lookup]:
        return lookups_of(self._switches[switch].pipeline, packet)

    def _add(self, address: int, text: str, **cells: object) -> None:
        if not packet_of(address).followed:
            return
        frame = records.Frame.from_address(address)
        story = self._stories[frame.source].setdefault(
            frame.number, [{"time_s": frame.sent_ps / PS_A_SECOND}]
        )
        story.append({"time_s": self._network.world.now_ps / PS_A_SECOND, **cells, "story": text})


def _deciding(switch: P4Switch, lookups: Sequence[Lookup], port: int | None) -> list[Lookup]:
    """The one that set egress_spec to this port; and unless that is a table, the misses."""
    setters = [each for each in lookups if port not in (None, each.port_before)][-1:]
    if setters and setters[0].table in switch.table_names:
        return setters
    tables = [each for each in lookups if each.table in switch.table_names]
    missed = [each for each in tables if each.key and not each.is_hit][-_MOST_CAUSES:]
    missed = missed or ([] if setters else tables[-1:])
    return [each for each in lookups if each in setters + missed]


def _words(lookup: Lookup) -> str:
    found = f"{'matched' if lookup.is_hit else 'had no entry for'} {_key(lookup)}"
    ran = f"ran {_call(lookup)}" if lookup.action else "ran no action"
    return f"table {lookup.table} " + (f"{found} and {ran}" if lookup.key else ran)


def _key(lookup: Lookup) -> str:
    return " ".join(f"{key.name}={shown(key.name, key.bits, n)}" for key, n in lookup.key.items())


def _call(lookup: Lookup) -> str:
    assert lookup.action is not None
    pairs = zip(lookup.action["runtime_data"], lookup.data, strict=True)
    values = (f"{e['name']}={shown(e['name'], e['bitwidth'], value)}" for e, value in pairs)
    return f"{lookup.action['name']}({', '.join(values)})"
