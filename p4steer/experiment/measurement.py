"""Sending a slot's packets, and collecting what the switches, controllers and hosts saw."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from control_plane.controllers import messages
from control_plane.controllers.messages import Requests
from control_plane.planning.model.feedback import FlowStatistics
from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rule import Reading, Rule, counted_between
from control_plane.rules.rulebook import TABLES, is_standing
from p4steer.experiment import captured_traffic, scaled_traffic
from p4steer.experiment.played import Played, Progress
from p4steer.experiment.recovery import Disruption, assess, await_recovery
from p4steer.experiment.testbed import AnyTestbed
from p4steer.inputs.failures import Event
from traffic.packets.sender import PATIENCE_S
from traffic.packets.user_traffic import Capture

_COUNTED_TABLES = ("port", "classify", "redirect", "direct", "chain", "undo")


@dataclass(frozen=True)
class Measurement(Played):
    """One slot's observations. Nothing in it comes from the plan but the scale of the traffic.

    `rules` are all that the switches held at its end, and `readings` the flows' own with counters.
    """

    link_bytes: dict[tuple[str, str], int]
    requests: dict[str, Requests]
    rules: tuple[Rule, ...]
    readings: tuple[Reading, ...]
    admitted: int
    statistics: tuple[FlowStatistics, ...]
    disruption: Disruption | None
    failed_middleboxes: dict[tuple[str, str], str]
    """By switch and function, why it failed."""


async def measure(
    testbed: AnyTestbed,
    flows: Sequence[LabelledFlow],
    seed: int = 0,
    progress: Progress = lambda sent, total: None,
    patience_s: float = PATIENCE_S,
    failing: Sequence[Event] = (),
    first_port: int = 0,
    capture: Capture | None = None,
) -> Measurement:
    """Play the installed flows, or a `capture` as them, and break the `failing` parts half-way.

    `patience_s` and `first_port` are for an emulated network.
    """
    await testbed.ask(messages.RESET_COUNTS, None)
    before = (await testbed.read(*_COUNTED_TABLES)).readings
    testbed.middleboxes.filtered.clear()
    if capture:
        played = await captured_traffic.play_slot(testbed, flows, capture, progress)
    elif testbed.simulation:
        from p4steer.experiment.simulated_traffic import play_slot  # It loads compiled code.

        played = await play_slot(testbed, flows, seed, progress, failing, testbed.simulation)
    else:
        played = await scaled_traffic.play_slot(
            testbed, flows, seed, progress, failing, patience_s, first_port
        )
    testbed.count_filtered(flows, played.tallies)
    state = await await_recovery(testbed, played.failed_at) if failing else None
    report = await testbed.read(*TABLES)
    counted = {
        each.rule.key: each
        for each in counted_between(before, report.readings)
        if each.rule.table in _COUNTED_TABLES
    }
    return Measurement(
        **vars(played),
        link_bytes=_link_bytes(testbed, counted),
        requests=report.requests,
        rules=tuple(each.rule for each in report.readings),
        readings=tuple(each for each in counted.values() if not is_standing(each.rule)),
        admitted=report.admitted,
        statistics=() if failing else _statistics(testbed, flows, counted, played.bytes_per_mbps),
        disruption=await assess(testbed, state, played) if state else None,
        failed_middleboxes=dict(testbed.middleboxes.failures),
    )


def _link_bytes(
    testbed: AnyTestbed, counted: dict[tuple[object, ...], Reading]
) -> dict[tuple[str, str], int]:
    """A link's bytes are counted by the switch that receives them, so a dead one reports none."""
    received = {
        (r.rule.switch, r.rule.match["port"]): r.bytes
        for r in counted.values()
        if r.rule.table == "port"
    }
    port = testbed.wiring.port
    return {(a, b): received.get((b, port[b, a]), 0) for a, b in port}


def _statistics(
    testbed: AnyTestbed,
    flows: Sequence[LabelledFlow],
    counted: dict[tuple[object, ...], Reading],
    scale: float,
) -> tuple[FlowStatistics, ...]:
    def bytes_of(rule: Rule) -> int:
        return counted[rule.key].bytes if rule.key in counted else 0

    book, statistics = testbed.rulebook, []
    for each in filter(lambda each: each.decision.accepted, flows):
        # A rule counts what enters it, and so the next one counts what it left.
        sizes = [
            (bytes_of(rule), bytes_of(following))
            for rule, following in pairwise(book.chain_rules(each))
            if rule.action != "finish"
        ] or [(0, 0)]
        between = tuple((left, entered) for (_, left), (entered, _) in pairwise(sizes))
        rate_mbps = bytes_of(book.classifying(each)) / scale
        statistics.append(FlowStatistics(each.flow, rate_mbps, sizes[0][0], sizes[-1][1], between))
    return tuple(statistics)
