"""The actions that apply a chain's functions, and those that undo them."""

from control_plane.planning.model.plan import Decision
from topologies.functions import KINDS
from topologies.functions.kind import Action
from topologies.model import Function
from topologies.wiring import Wiring
from traffic.flows.chain import chain_of
from traffic.flows.macroflow import Macroflow
from traffic.synthetic.stages import stages_of


def applying(wiring: Wiring, flow: Macroflow, decision: Decision, is_reply: bool) -> list[Action]:
    """The action for each function of the chain. A reply skips those that would need undoing."""
    topology, hops = wiring.topology, decision.hops_of_functions(len(flow.chain))
    functions = [topology.function[n] for n in flow.chain] if is_reply else chain_of(topology, flow)
    actions = list[Action]()
    for function, stage, hop in zip(functions, stages_of(functions, hops), hops, strict=True):
        switch = decision.route[hop]
        if is_reply and _is_undone(function):
            name, parameters = "inspect", dict[str, int]()
        elif function.is_attached:
            name, parameters = "hand_off", {"port": wiring.attachments[switch].port}
        else:
            ends = (wiring.tunnel_address(switch), wiring.tunnel_address(flow.destination))
            name, parameters = KINDS[function.kind].action(function, stage, ends)
        actions.append((name, {"function": wiring.function_marks[function.id]} | parameters))
    return actions


def undoing(wiring: Wiring, flow: Macroflow) -> list[Action]:
    """The outermost first. There are none where every layer names itself; see p4src/undo.p4."""
    actions: list[Action] = []
    for function in map(wiring.topology.function.__getitem__, reversed(flow.chain)):
        if function.has_attached_undo:
            port = wiring.attachments[flow.destination].port
            actions.append(
                ("hand_back", {"function": wiring.function_marks[function.id], "port": port})
            )
        elif action := KINDS[function.kind].undo(function):
            actions.append(action)
    return [*actions, ("done", {})] if any(name != "restore" for name, _ in actions) else []


def _is_undone(function: Function) -> bool:
    return function.has_attached_undo or KINDS[function.kind].undo(function) is not None
