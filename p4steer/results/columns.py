"""Every column of the results, declared once. `python -m p4steer.results` writes their manual."""

from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from typing import NamedTuple

from traffic.simulation import Simulation


class Column(NamedTuple):
    """`key` is its path in an entry of result.json: by default its name, and "" if it is derived.

    A column whose `kind` is `object` holds a list or the like. The report and result.json use it,
    and the CSV files and DataFrames leave it out.
    """

    kind: type
    unit: str
    name: str
    meaning: str = ""
    key: str | None = None

    @property
    def path(self) -> str:
        return self.name if self.key is None else self.key


_text, _flag, _detail = (partial(Column, kind, "") for kind in (str, bool, object))
_count, _packets, _bytes = (partial(Column, int, unit) for unit in ("", "packets", "bytes"))
_number, _mbps, _seconds = (partial(Column, float, unit) for unit in ("", "Mbit/s", "s"))
_share = partial(Column, float, "0 to 1")


def _within(path: str, *columns: Column, prefix: str = "") -> Iterator[Column]:
    """Columns that result.json keeps under this path."""
    return (e._replace(name=prefix + e.name, key=e.path and f"{path}.{e.path}") for e in columns)


def _summary(stem: str, unit: str, meaning: str, *ranks: str) -> Iterator[Column]:
    """Such as `delay_mean_ms`, which result.json has as the `mean` of `delay_ms`."""
    for rank in ranks:
        name, key = "_".join(filter(None, (stem, rank, unit))), "_".join(filter(None, (stem, unit)))
        yield Column(
            object if rank == "percentiles" else float, unit, name, meaning, f"{key}.{rank}"
        )


_SLOT = _count("slot", "The slot's number", "")
_RANKS = "mean", "p50", "p99", "max", "percentiles"
_DELAY = (*_summary("delay", "ms", "Host to host, with any wait for a controller", *_RANKS),)
_COMPLETION = (
    _count("finished", "TCP transfers that did"),
    _count("unfinished", "Those that did not"),
    _count("retransmitted", "Segments sent again"),
    *_summary("completion", "ms", "From a transfer's start to its last byte", *_RANKS[:3]),
    *_summary("slowdown", "", "That time, over the transfer's time alone", *_RANKS[:3]),
)
QUEUE_COUNTERS = (
    _packets("dropped", "By a full queue"),
    _packets("randomly_lost", "By a link's `loss`"),
)
_SENT = _packets("sent", "By the hosts, in the slot or by its transfers")
_DELIVERED = _packets("delivered", "Those that reached their host intact, at any time")
_FILTERED = _packets("filtered", "Those that a middlebox's program dropped on purpose")
_LOST = _packets("lost", "The others, for whatever cause")
_MISROUTED = _packets("misrouted", "Arrived by another route or chain, or at another host")
_GOODPUT = _mbps("goodput_mbps", "What arrived intact within the slot or the step")
_CONNECTIONS = (
    _count("connections_moved", "Those whose packets passed one function at two middleboxes"),
    _count("connections_broken", "Those of them whose function is stateful"),
)
_PLANNED = _mbps("planned_mbps", "The rate that the plan took it to have")
_FLOW = _text("flow", "The flow's id")
_WAY = (
    _text("route", "Its switches, with spaces between them", ""),
    _count("hops", "Its links", ""),
    _text("middlebox", "The switches where its chain runs", ""),
    _text("report_switch", "Where its microflows ask to be admitted", ""),
)
_CAPACITY = _mbps("capacity_mbps", "As the topology has it")
_UTILISATION = _share("utilisation", "The measured rate over the capacity, or else the planned")
_MEASURED = _mbps("measured_mbps", "What it sent or served within the slot")
_QUEUE = (
    *QUEUE_COUNTERS[:1],
    *_summary("queue", "bytes", "Its queue's length within the slot", "mean", "max"),
    *QUEUE_COUNTERS[1:],
    _mbps("offered_mbps", "What came to its queue within the slot"),
    _detail("peak_bytes_by_step", key=""),
    _detail("dropped_by_step", key=""),
)
_SWITCH = _text("switch", "The switch's id")

_PLAN = (
    _seconds("seconds", "How long planning took"),
    _number("lower_bound", "No plan has a lower objective"),
    _share("gap", "How far the objective may be above the best"),
    _flag("proven", "Whether the plan is proven optimal"),
    _count("most_accepted", "No plan accepts more flows"),
    _number("least_eta2", "No plan has a lower `eta2`"),
    _number("least_peak", "No plan has a lower `peak`"),
    _number("least_actual_peak", "No plan has a lower `actual_peak`, even one that knew the rates"),
    *map(_detail, ("acceptance_limits", "eta2_limits", "peak_limits")),
    _detail("plan_notes", key="notes"),
    *_within(
        "metrics",
        _count("accepted", "Flows accepted"),
        _number("eta1", "Controller imbalance"),
        _number("eta2", "The fullest link's utilisation"),
        _number("objective", "What the algorithm lowers"),
        _count("flows", "Flows in the slot"),
        _count("accepted_requests", "The accepted flows' requests"),
        _count("redirected", "Flows that report elsewhere than at their source"),
        _share("accept_ratio", "Of the flows"),
        _share("fairness", "Jain's index of the controllers' loads"),
        _number("mean_hops", "Of the accepted flows"),
        _share("rule_utilisation", "Of the fullest rule budget"),
        _number("middlebox_utilisation", "Of the fullest middlebox"),
        _seconds("response_time_s", "The controllers' mean, as modelled"),
        _number("peak", "The utilisation of the fullest link or middlebox"),
        _share("moved", "Traffic on other routes than in the slot before"),
        _number("actual_peak", "The plan's peak at the actual rates, if they are not the forecast"),
    ),
)
_HANDOVER = (
    _packets("sent", "During the change of plan, by the flows that both plans accept"),
    _packets("by_old_plan", "Those that followed the old plan"),
    _packets("by_new_plan", "Those that followed the new"),
    _packets("lost", "Those that were lost"),
    _packets("astray", "Those that followed neither, or were damaged"),
    _count("changed_flows", "Flows whose rules changed"),
    _count("rule_writes", "Entries inserted, modified or deleted"),
    _packets("dropped", "Of the lost ones, by a queue or a link's `loss`"),
    _FILTERED,
)
_FAILURE = (
    _packets("packets_lost", "The same as `lost`"),
    _seconds("last_loss_seconds", "From the first event to the last loss of a flow still served"),
    _seconds("delivered_again_seconds", "And until each such flow arrived again"),
    _seconds("planning_seconds", "The real time of the last new plan"),
    _text("root", "The root controller at the slot's end"),
)
_SETUP_TIME = (
    _count("requests", "The microflows that were timed"),
    *(
        _seconds(f"{rank}_s", "How much longer a microflow's first packet took")
        for rank in ("mean", "median", "p95", "p99")
    ),
    _seconds("seconds_a_slot", "As `--serve-at-capacity` gave it"),
)
_RUN = (
    _flag("passed", "The verdict"),
    _flag("counters_exact", "Whether it could check every counter, as in a slot with one plan"),
    *map(_detail, ("mismatches", "notes", "skipped", "failed_middleboxes", "percentiles")),
    _detail("run_seconds", key="seconds"),
    _number("bytes_per_mbps", "The bytes sent for each Mbit/s of a flow's rate"),
    _count("packet_hops", "The simulator's work, with the warm-up's"),
    *_DELAY,
    *_within(
        "packets",
        *(_SENT, _DELIVERED, _packets("corrupted", "Arrived damaged"), _MISROUTED, _FILTERED),
        _packets("unmatched", "Of a capture, in no flow"),
        *QUEUE_COUNTERS,
    ),
    _LOST._replace(key=""),
    _share("loss", "`lost` over `sent`", ""),
    *_within("simulation", *(_text(e.name, "The run's setting") for e in fields(Simulation))),
    *_within("completion", *_COMPLETION),
    *_within("handover", *_HANDOVER, prefix="handover_"),
    *_within(
        "replanning",
        _count("plans", "New plans under `--replan-every`, the warm-up's too"),
        _count("rule_writes", "Entries that they wrote"),
        _number("moved", "The shares of the traffic that they moved, added up"),
        prefix="replanning_",
    ),
    *_within("setup_time", *_SETUP_TIME, prefix="setup_time_"),
    *_within("failure", *_FAILURE, prefix="failure_"),
    *(*_CONNECTIONS, _detail("breakages")),
    _detail("rule_entries", key="entries.rules"),
    _detail("admitted_microflows", key="entries.microflows"),
)


class Table(NamedTuple):
    """It has a row for each `subject`. Even an empty one has the `first` so many columns."""

    subject: str
    first: int
    columns: dict[str, Column]


def _table(subject: str, first: int, *columns: Column) -> Table:
    return Table(subject, 1 + first, {each.name: each for each in (_SLOT, *columns)})


TABLES = {
    "slots": _table(
        "slot",
        0,
        *_PLAN,
        *_within("measured", *_RUN),
        _text("failed", "The parts that it was planned without", ""),
        _detail("failed_parts", key="failed"),
        _detail("idle_queues", key=""),
    ),
    "flows": _table(
        "flow. The route is the first plan's, and of a shared flow the one with the largest share",
        3,
        *(_text("id", "As in the flows file"), _text("source"), _text("destination")),
        *(_text("chain", key=""), _count("requests", key=""), _PLANNED),
        _flag("accepted", "By the slot's first plan", ""),
        _text("reason", "Why not", ""),
        _count("routes", "How many it is shared among", ""),
        *_WAY,
        _bytes("frame_bytes", "The length of a full frame"),
        *(_SENT, _DELIVERED, _MISROUTED),
        _packets("dropped_at_source", "By the rule that rejects it"),
        _number("planned_ratio", "Its rate after its chain over that before, as planned"),
        _LOST,
        _mbps("rate_mbps", "As its first switch counted it"),
        _number("ratio", "As its middleboxes counted it"),
        *(*QUEUE_COUNTERS, *_COMPLETION, _GOODPUT, *_DELAY),
        _mbps("actual_mbps", "Its rate before `--load` and surges, if not the forecast", ""),
        _mbps("sent_mbps", "The bytes of `sent` over the slot's length"),
        _FILTERED,
        _text("transport", "Under `run-p4`: udp or tcp"),
        _packets("changed", "Under `run-p4`: changed past the IPv4 header"),
        _packets("stray", "Under `run-p4`: arrived twice, or at another host"),
        *_CONNECTIONS,
    ),
    "routes": _table(
        "route of every plan that was in force. A flow's rows add up to the flow, so one with no "
        "route has what it sent while it was rejected",
        3,
        *(_FLOW._replace(key=""), _share("share", "Its planned part of the flow", ""), *_WAY),
        _PLANNED._replace(key=""),
        _share("measured_share", "Its part of what the flow sent, or after a failure delivered"),
        *(_SENT, _DELIVERED, _count("microflows", "Those that opened on it")),
        _seconds("from_s", "When it came into force, from the slot's start"),
        _seconds("until_s", "When it was replaced, or the slot's traffic ended"),
        _detail("way", key=""),
    ),
    "links": _table(
        "direction of a link in use",
        5,
        *(_text("from"), _text("to"), _CAPACITY, _PLANNED, _UTILISATION, _MEASURED),
        *(_bytes("measured_bytes", "The same, in all"), *_QUEUE),
        _count("port", "Under `run-p4`: the one that it leaves by"),
    ),
    "middleboxes": _table(
        "middlebox in use", 4, _SWITCH, _CAPACITY, _PLANNED, _UTILISATION, _MEASURED, *_QUEUE
    ),
    "controllers": _table(
        "local controller",
        2,
        _text("id"),
        _number("capacity", "Requests a second", ""),
        _number("planned_requests", "Those that were due"),
        _count("requests", "The microflows that asked"),
        _packets("packet_ins", "All that came to it"),
        _packets("refused", "Those that found no room"),
        *_summary("response", "ms", "A request's waiting and service", *_RANKS),
    ),
    "transfers": _table(
        "TCP transfer",
        6,
        *(_FLOW, _seconds("start_s", "From the slot's start"), _bytes("bytes", "Its payload")),
        Column(float, "ms", "completion_ms", "Until its last byte arrived; empty if none did"),
        *(_number("slowdown", "That time, over its time alone"), _COMPLETION[2]),
    ),
    "sizes": _table(
        "class of transfer sizes",
        2,
        *(_bytes("least_bytes"), _bytes("most_bytes", "Empty for the largest"), *_COMPLETION),
    ),
    "events": _table(
        "failure, repair, surge or new plan",
        4,
        _seconds("time_s", "From the slot's start, so below 0 for a change that led into it"),
        _text("kind", "failure, repair, surge or plan"),
        _text("what", "As `--fail` or `--surge` takes it, or the flows that a plan moved"),
        _seconds("settled_s", "How long until it was dealt with, or a plan's old rules were gone"),
        _flag("undone", "Whether a later event of the slot reversed it"),
        _share("moved", "The traffic that a plan took off its routes"),
    ),
    "timeline": _table(
        "step of a simulated slot, and of its drain. The packets are those sent in the step",
        5,
        *(_seconds("time_s", "Its start"), _SENT, _DELIVERED, _LOST, _GOODPUT, _FILTERED),
        _packets("dropped", "By full queues, within the step"),
        _seconds("step_s", "Its length, which grows in a long drain", "seconds"),
    ),
    "hosts": _table(
        "host, under `run-p4`",
        3,
        _text("host"),
        *(_packets("sent", "Of `--send`"), _packets("received", "Of `--send`")),
        _packets("unsent", "While its link was down"),
    ),
    "switches": _table(
        "switch, under `run-p4`",
        5,
        _SWITCH,
        _packets("dropped", "By the program"),
        _packets("unsent", "For a port with no link, or too long for one"),
        *(_count("digests"), _packets("packet_ins", "Those that left by the CPU port")),
        *(_text(f"why_{each}", "The commonest causes") for each in ("dropped", "unsent")),
    ),
    "traces": _table(
        "step of a packet under `run-p4 --trace`",
        9,
        *(_FLOW, _count("packet"), _seconds("time_s"), *map(_text, ("switch", "table", "key"))),
        *(_flag("hit"), _text("action"), _text("story", "The step in words")),
    ),
}
PLAN_TABLES = tuple(name for name in TABLES if name not in ("hosts", "switches", "traces"))
PROGRAM_TABLES = (
    "slots",
    "flows",
    "links",
    "hosts",
    "switches",
    "transfers",
    "sizes",
    "timeline",
    "events",
    "traces",
)
