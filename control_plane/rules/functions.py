"""The actions that apply a chain's functions, and those that undo them."""

from collections.abc import Sequence

from topologies.model import Function
from topologies.wiring import Wiring
from traffic.flows.chain import chain_of
from traffic.flows.macroflow import Macroflow
from traffic.packets.stages import stages_of

Action = tuple[str, dict[str, int]]


def applying(
    wiring: Wiring, flow: Macroflow, switches: Sequence[str], is_reply: bool
) -> list[Action]:
    """One for each function, at its switch. A reply skips those that would need undoing."""
    topology, actions = wiring.topology, list[Action]()
    functions = [topology.function[n] for n in flow.chain] if is_reply else chain_of(topology, flow)
    for function, stage, switch in zip(functions, stages_of(functions), switches, strict=True):
        mark = {"function": wiring.function_marks[function.id]}
        if function.kind == "inspect" or (is_reply and _changes_the_wire(function)):
            actions.append(("inspect", mark))
        elif function.is_attached:
            actions.append(("hand_off", mark | {"port": wiring.attachments[switch].port}))
        elif function.protocol:
            source, destination = map(wiring.tunnel_address, (switch, flow.destination))
            actions.append(
                (function.protocol, mark | {"source": source, "destination": destination})
            )
        elif function.kind == "compress":
            actions.append(("compress", mark | {"ratio": stage.ratio}))
        else:
            padding = {"overhead": stage.overhead_bytes, "reserve": stage.reserve_bytes}
            actions.append(("encapsulate", mark | {"ratio": stage.ratio} | padding))
    return actions


def undoing(wiring: Wiring, flow: Macroflow) -> list[Action]:
    """The outermost first. There are none where every layer names itself; see p4src/undo.p4."""
    actions: list[Action] = []
    for function in filter(
        _changes_the_wire, map(wiring.topology.function.__getitem__, flow.chain)
    ):
        if function.is_attached:
            mark, port = (
                wiring.function_marks[function.id],
                wiring.attachments[flow.destination].port,
            )
            actions.insert(0, ("hand_back", {"function": mark, "port": port}))
        elif function.protocol:
            actions.insert(0, ("decapsulate", {"overhead": function.overhead_bytes}))
        else:
            actions.insert(0, ("restore", {}))
    return [*actions, ("done", {})] if any(name != "restore" for name, _ in actions) else []


def _changes_the_wire(function: Function) -> bool:
    """Whether what it does is undone before the packet is delivered."""
    return function.kind in ("compress", "encapsulate") or bool(function.undo)
