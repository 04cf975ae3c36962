"""A slot's failures, repairs, surges and new plans, in words."""

import math
from collections import defaultdict
from collections.abc import Iterator

from p4steer.results.tables import Row, SlotResult
from p4steer_base.phrases import counted, duration, figure, listed, percent

_WHY_BROKEN = {
    "failed": "the middlebox had failed",
    "cut off": "the middlebox could not be reached",
    "interrupted": "the flow had been rejected, or given another chain",
    "new plan": "a new plan moved the flow, and nothing pinned it there",
}


def incidents(slot: SlotResult) -> list[Row]:
    """The failures and repairs within the slot."""
    return [each for each in slot.events if each["kind"] in ("failure", "repair")]


def failures(slot: SlotResult) -> list[Row]:
    return [each for each in slot.events if each["kind"] == "failure"]


def part_name(text: str) -> str:
    """A part's name in a sentence, from KIND:WHAT as `--fail` takes it."""
    kind, _, name = text.partition(":")
    if kind in ("controller", "freeze"):
        return "the root controller" if name == "root" else f"controller {name}"
    return f"{'the middlebox at' if kind == 'middlebox' else kind} {name}"


def event_verb(event: Row) -> str:
    """Such as "failed at 0.1 s"."""
    is_frozen = event["what"].startswith("freeze:")
    verb = "was repaired" if event["kind"] == "repair" else "froze" if is_frozen else "failed"
    return verb + ("" if event["time_s"] is None else f" at {figure(event['time_s'])} s")


def event_text(event: Row) -> str:
    if event["kind"] == "surge":
        flow, _, factor = event["what"].rpartition("=")
        return f"{flow} went to {factor} times its rate at {figure(event['time_s'])} s"
    if event["kind"] == "plan":
        return f"a new plan moved {event['what']} at {figure(event['time_s'])} s"
    return f"{part_name(event['what'])} {event_verb(event)}"


def step_edges_s(slot: SlotResult) -> list[float]:
    """The start of each step that is worth a plot, and the end of the last.

    Late steps in which nothing arrived or was dropped are not: a broken transfer tries for long.
    """
    steps, slot_s = list(slot.timeline), slot.row.get("duration_s", math.inf)
    while steps[-1]["time_s"] >= slot_s and not any(map(steps[-1].get, ("delivered", "dropped"))):
        steps.pop()
    return [*(each["time_s"] for each in steps), steps[-1]["time_s"] + steps[-1]["step_s"]]


def replanning(slot: SlotResult) -> Iterator[str]:
    """What the root did about the rates that it measured, and when the loss ended."""
    if (count := slot.row.get("replanning_plans")) == 0:
        yield "The root measured the flows, and kept its plan."
    elif count:
        times = [each["time_s"] for each in slot.events if each["kind"] == "plan"][-count:]
        when = listed(
            dict.fromkeys(f"at {figure(e)} s" if e >= 0 else "in the warm-up" for e in times)
        )
        writes = counted(slot.row["replanning_rule_writes"], "rule write")
        yield (
            f"The root made {counted(count, 'new plan')}, {when}, which moved "
            f"{percent(slot.row['replanning_moved'])} of the traffic with {writes}."
        )
    losing = [each for each in slot.timeline if each.get("lost")]
    if (
        count
        and losing
        and (end_s := losing[-1]["time_s"] + losing[-1]["step_s"]) < slot.row["duration_s"]
    ):
        yield f"No packet that was sent after {figure(end_s)} s was lost."


def recovery(slot: SlotResult) -> Iterator[str]:
    """Who lost packets to the slot's failures, and how soon it was over."""
    if not (parts := incidents(slot)):
        return
    hit = sorted((e for e in slot.flows if e["accepted"] and e["lost"]), key=lambda e: -e["lost"])
    if hit:
        losses = (f"{each['id']} ({percent(each['lost'] / each['sent'])})" for each in hit)
        yield f"Packets were lost by {listed(losses)}."
    times = []
    for each in parts:
        what = f"the {each['kind']}" + f" of {part_name(each['what'])}" * (len(parts) > 1)
        if each["settled_s"] is not None:
            times.append(f"{what} in {duration(each['settled_s'])}")
        elif each["undone"]:
            yield f"The controllers had not reacted to {what} before it was over."
    if times:
        yield f"The controllers dealt with {listed(times)}."
    if seconds := slot.row.get("failure_delivered_again_seconds"):
        since = f"{duration(seconds)} after the {'first ' * (len(parts) > 1)}failure"
        if (parts[0]["time_s"] or 0) + seconds > slot.row.get("duration_s", math.inf):
            yield "Some flows that are still served arrived again only after the slot had ended."
        else:
            yield f"Every flow that is still served arrived again {since}."


def broken_connections(slot: SlotResult) -> Iterator[str]:
    """Why connections lost their stateful middlebox, with a sentence for each cause."""
    by_cause = defaultdict(list)
    for each in slot.row.get("breakages", ()):
        by_cause[each["cause"]].append(each)
    for cause, some in by_cause.items():
        count = counted(sum(each["connections"] for each in some), "connection")
        where = listed(dict.fromkeys(f"{each['function']} at {each['at']}" for each in some))
        flows = listed(dict.fromkeys(each["flow"] for each in some))
        yield f"{count} of {flows} broke on leaving the stateful {where}: {_WHY_BROKEN[cause]}."
