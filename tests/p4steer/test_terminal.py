"""What the terminal says happened, where and why."""

import re
from dataclasses import replace
from math import ceil
from pathlib import Path

import pytest

from p4steer import Dynamics
from p4steer.experiment.observations import Transfer
from p4steer.results.completion import completion, size_rows
from p4steer.views import findings
from p4steer.views.terminal import SlotPrinter, plain_console, print_verdict
from p4steer.views.transfer_times import by_size
from p4steer_base.phrases import byte_size, counted, duration, figure, listed, percent
from tests import runs
from tests.builders import flow, network
from tests.runs import planned, scenario_of, simulate, with_links

REASONS = {
    "plan": "the plan gives it 1",
    "unplanned": "though the plan gives it only",
    "busy": "too little room for bursts",
    "tcp": "TCP speeds up",
    "held": "while it admitted their microflows",
    "burst": "for a time packets came faster",
}


@pytest.fixture
def printed(capsys):
    def lines(results):
        printer = SlotPrinter(console := plain_console(), len(results.by_slot))
        for slot in results.by_slot.values():
            printer.show(slot)
        printer.conclude(results)
        if results.passed is not None:
            print_verdict(console, results, Path("out"))
        return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]

    return lines


def short_queue(rate):
    topology = with_links(network("ab"), queue_bytes=3000)
    return simulate(scenario_of(topology, [flow("ab", rate=rate)]), duration_s=0.1)


def rerouted_onto_a_full_link():
    scenario = scenario_of(network("ab acb"), [flow("ab", rate=45)] * 2)
    return simulate(scenario, Dynamics(failures=("link:a,c@0:0.001",)), duration_s=0.3, load=1.5)


def test_the_fullest_is_by_share_of_capacity_and_is_named(printed):
    lines = printed(results := runs.healthy())
    assert lines[0] == (
        f"slot 0: Lost none of {results.rows('slots')[0]['sent']:,} packets; accepted both flows; "
        "link b to c is the fullest, at 79.9%."
    )
    assert any(each.startswith("Mbit/s at link b to c (fullest) 80 79.89") for each in lines)
    assert lines[-1] == "PASS: the packets did what the plan said. Results: out"


def test_an_overloaded_middlebox_comes_first(printed):
    lines = printed(results := runs.overloaded())
    [row] = results.rows("slots")
    assert lines[0].startswith(f"slot 0: Lost {row['lost']:,} of {row['sent']:,} packets (")
    assert "all at the middlebox at s14" in lines[0]
    assert lines[1] == (
        f"The middlebox at s14 dropped {row['lost']:,} packets: at 2 times the planned rates, "
        "the plan gives it 112.0% of its 150 Mbit/s."
    )
    assert lines[3].startswith("They waited longest at the middlebox at s14")
    assert f"though {row['lost']:,} were lost" in lines[-1]


def test_a_failure_is_told_with_its_time_and_its_cost(printed):
    lines = printed(results := runs.broken())
    first = results.rows("slots")[0]
    assert lines[0] == (
        f"slot 0: Switch e failed at 0.1 s and link a,c failed at 0.2 s; lost {first['lost']} of "
        f"{first['sent']:,} packets ({percent(first['loss'])}); rejected 1 of 3 flows."
    )
    assert re.fullmatch(r"Packets were lost by f1 \(7\d\.\d%\) and f0 \(.*\)\.", lines[1])
    assert "f1 is now rejected: no path from a to e." in lines
    assert "Planned without link a,c and switch e." in lines
    assert "f1 rejected: no path from a to e, but is now accepted." in lines
    assert lines[-2].startswith("2 slots: switch e and link a,c failed in slot 0; slot 0 lost")


def test_many_slots_get_a_line_each_and_the_worst_in_full(printed):
    lines = printed(runs.day())
    assert [line.partition(":")[0] for line in lines[:24]] == [f"slot {n}" for n in range(24)]
    assert lines[24] == "24 slots: slots 5, 17 and 20 rejected flows. The worst is slot 17."
    assert lines[25] == lines[17]
    assert len(lines) < 40


def test_a_long_series_of_plans_gets_a_short_table(printed):
    topology, small = network("ab acb"), [flow("ac", rate=0.01)] * 24
    slots = [[flow("ab", rate=10 + number % 16), *small] for number in range(31)]
    results = planned(scenario_of(topology, *slots))
    results.head["options"]["max_moved"] = 0.1
    for number, moved in ((3, 0.1), (7, 0.5), (9, 0.3)):
        results.by_slot[number].row["moved"] = moved
    results.by_slot[7].row["plan_notes"] = ["it made room"]
    lines = printed(results)
    assert [lines[0][:7], lines[1], lines[2][:9]] == ["slot 7:", "Note: it made room.", "31 slots:"]
    assert lines[3].endswith("and at most 50.0%, in slot 7.")
    assert lines[4] == "More than --max-moved 0.1 moved in slots 7 and 9."
    assert lines[6].startswith("15 25 0 25.0%")
    assert lines[-1] == "and 5 smaller flows, which --json and --out have"
    assert len(lines) < 40


def test_a_note_is_not_repeated_for_each_of_many_slots(printed):
    results = planned(scenario_of(network("ab"), *[[flow("ab")]] * 5))
    for number, slot in results.by_slot.items():
        slot.row["plan_notes"] = [f"it took {number}.5 s", *["another kind"] * (number == 3)]
    noted = [line for line in printed(results)[:7] if line.startswith("Note")]
    assert noted == ["Note: it took 0.5 s.", "Note: another kind."]


@pytest.mark.parametrize(
    ("reason", "run"),
    [
        ("plan", runs.overloaded),
        ("held", runs.held),
        ("busy", lambda: short_queue(99)),
        ("burst", lambda: short_queue(70)),
        ("unplanned", rerouted_onto_a_full_link),
        ("tcp", runs.tcp),
    ],
)
def test_each_reason_for_a_drop_is_given_for_its_case_alone(reason, run):
    text = " ".join(findings.explanations(run().slot()))
    assert [name for name, words in REASONS.items() if words in text] == [reason]


def test_a_controller_is_not_blamed_for_a_queue_that_comes_before_it():
    slot = runs.held().slot()
    later = [each | {"way": replace(each["way"], report_hop=1)} for each in slot.routes]
    [reason, *_] = findings.explanations(replace(slot, tables=slot.tables | {"routes": later}))
    assert REASONS["burst"] in reason


def test_under_tcp_the_transfers_times_come_first(printed):
    lines, rows = printed(runs.tcp()), runs.tcp().rows("transfers")
    times = sorted(row["completion_ms"] for row in rows)
    median, tail = (duration(times[ceil(len(times) * rank) - 1] / 1e3) for rank in (0.5, 0.99))
    assert re.fullmatch(
        f"slot 0: Half of {len(rows)} TCP transfers finished within {median}, and 99% within {tail}"
        "; resent the .* of packets that were dropped, most at link b to c; accepted both flows.",
        lines[0],
    )
    assert "f0 was slowed most" in lines[1]
    small = sum(row["bytes"] <= 10_000 for row in rows)
    assert any(line.startswith(f"up to 10 kB {small} ") for line in lines)


def test_what_udp_loses_beside_tcp_is_not_called_resent():
    flows = [flow("ab", rate=5, transport="tcp"), flow("ab")]
    slot = simulate(scenario_of(with_links(network("ab"), loss=0.05), flows), duration_s=0.5).slot()
    assert re.search("TCP transfer.*; lost .* all at link a to b", findings.headline(slot))
    assert any(re.fullmatch("Link a to b.* lost .* at random.", e) for e in findings.details(slot))


def test_unfinished_transfers_are_not_hidden_by_the_times_of_the_others():
    slot, done = runs.tcp().slot(), Transfer(0, 500, 2, 1, 0)
    stuck = [done, done, Transfer(0, 500, None, None, 5)]
    changed = {"slots": [slot.row | completion(stuck)], "sizes": size_rows(stuck)}
    slot = replace(slot, tables=slot.tables | changed)
    assert findings.headline(slot).startswith("1 of 3 TCP transfers did not finish; lost ")
    assert [(row["Median"], row["99%"]) for row in by_size(slot)] == [("2 ms", "unfinished")]


def test_an_excess_that_a_queue_hides_is_trouble():
    scenario = scenario_of(network("ab", {"a": "I"}, mbps=1000), [flow("ab", "I", rate=60)])
    slot = simulate(scenario, duration_s=0.02, load=2).slot()
    assert findings.headline(slot).startswith("Lost none")
    assert findings.has_trouble(slot)
    assert findings.explanations(slot)[0].startswith("The middlebox at a ran over capacity")
    assert not findings.has_trouble(runs.healthy().slot())


@pytest.mark.parametrize(("rate", "text"), [(2e6, "2,000,000"), (2e-5, "0.00002")])
def test_a_plan_of_large_or_tiny_figures(printed, rate, text):
    lines = printed(planned(scenario_of(network("ab", mbps=1e7), [flow("ab", rate=rate)])))
    assert lines[0].startswith("slot 0: Accepted the one flow; link a to b is the fullest, at ")
    assert lines[-1] == f"f0 {text} 4 a* b"
    assert not re.search(r"\de[+-]\d|at 0\.0%|\b1 flows", " ".join(lines))


def test_an_earlier_release_s_results_are_told_too(printed):
    lines = printed(runs.released())
    assert lines[0] == (
        "slot 0: Lost none of 1,532 packets; accepted all 13 flows; "
        "the middlebox at s14 is the fullest, at 56.0%."
    )
    assert printed(runs.released("21eb80a"))[-1].startswith("PASS")


@pytest.mark.parametrize(
    ("written", "text"),
    [
        (figure(2e6), "2,000,000"),
        (figure(0.000012345), "0.0000123"),
        (figure(999.6), "1,000"),
        (percent(0.00004), "0.004%"),
        (percent(0), "0.0%"),
        (duration(0.0125), "12.5 ms"),
        (duration(90), "90 s"),
        (byte_size(150_000), "150 kB"),
        (counted(1, "run"), "1 run"),
        (counted(1200, "middlebox"), "1,200 middleboxes"),
        (listed("abcde"), "a, b, c and 2 more"),
    ],
)
def test_figures_are_written_as_a_person_would(written, text):
    assert written == text
