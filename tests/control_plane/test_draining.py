"""The planning that keeps connections and untouched flows in place, without packets."""

from dataclasses import replace
from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from control_plane.controllers.root.draining import holding_back
from control_plane.planning.model.plan import Options, Route
from control_plane.planning.model.validator import fits
from control_plane.planning.planner import plan_slot
from control_plane.planning.recovering import leaving_alone
from control_plane.planning.sites import route_through, without
from control_plane.rules.cells import CELLS, Cells
from control_plane.rules.pinning import Relabelling
from p4steer import Decision, load_scenario
from tests.builders import flow, network, slot_of
from tests.lab import decide
from topologies.file_format import format_topology, read_topology
from topologies.outage import Part, degraded


def stateful(topology):
    functions = (replace(each, stateful=each.id == "I") for each in topology.functions)
    return replace(topology, functions=tuple(functions))


DIAMOND = stateful(network("abd acd bc", {"b": "IA", "c": "IA"}))


def labelled(topology, flows, decisions, current=()):
    return Relabelling(topology, flows, decisions, current, current, 0, Options(), 2.0)


def test_only_a_program_is_stateful_unless_the_file_says_otherwise(tmp_path):
    (tmp_path / "n.yaml").write_text(
        "functions: {p: {kind: program, command: [cat]}, i: {kind: inspect},\n"
        "  q: {kind: program, command: [cat], stateful: false},\n"
        "  f: {kind: inspect, stateful: true, idle_timeout_s: 5}}\n"
        "controllers: [{id: c, capacity: 1}]\nswitches: [{id: a, controller: c}]\nlinks: []"
    )
    topology = read_topology(tmp_path / "n.yaml")
    assert [each.id for each in topology.functions if each.keeps_state] == ["p", "f"]
    (tmp_path / "n.json").write_text(format_topology(topology))
    assert read_topology(tmp_path / "n.json") == topology


@given(st.lists(st.lists(st.sampled_from(["ab", "ba", "ac", "cb"]), max_size=40), max_size=6))
def test_no_two_flows_share_a_cell_however_they_come(rounds):
    installed = []
    for ends in rounds:
        flows = [flow(each, "I", requests=10_000) for each in ends]
        cells = Cells(installed, flows)
        [plain] = labelled(DIAMOND, [flow("ab")], [decide("ab")]).flows
        installed += (replace(plain, flow=each, pins=cells.claim(each, 2)) for each in flows)
    ranges = [
        (switch, first, first + each.pins.cells)
        for each in installed
        for switch, first in zip(each.flow.identity[1:], each.pins.first_cells, strict=True)
    ]
    assert all(0 <= first < end <= CELLS for _, first, end in ranges)
    assert not any(a[0] == b[0] and a[1] < b[2] and b[1] < a[2] for a, b in combinations(ranges, 2))


def test_a_flow_keeps_its_label_its_cells_and_the_label_of_each_route():
    flows = [flow("ad", "I")]
    first = labelled(DIAMOND, flows, [decide("abd", 1)]).flows
    second = labelled(DIAMOND, flows, [decide("acd", 1)], first).flows
    third = labelled(DIAMOND, flows, [decide("abd", 1)], second).flows
    [a], [b], [c] = first, second, third
    assert len({(each.label, each.pins.first_cells) for each in (a, b, c)}) == 1
    assert (b.draining[0].label, c.draining[0].label) == (*c.labels, *b.labels)
    assert (a.labels, a.pins.sites) == (c.labels, c.pins.sites)


@pytest.mark.parametrize(
    ("part", "route"), [(Part("link", ("a", "b")), "acbd"), (Part("middlebox", ("b",)), None)]
)
def test_a_site_drains_by_another_route_or_is_given_up(part, route):
    flows, left = [flow("ad", "AI")], degraded(DIAMOND, frozenset([part]))
    first = labelled(DIAMOND, flows, [decide("abd", 1)]).flows
    [after] = labelled(left, flows, [decide("acd", 1)], first).flows
    assert ["".join(each.route.route) for each in after.kept] == [route] * bool(route)


def test_a_detour_keeps_its_report_switch():
    flows, left = [flow("ad", "I")], degraded(DIAMOND, frozenset([Part("link", ("a", "b"))]))
    first = labelled(DIAMOND, flows, [decide("abd", 1, report_hop=1)]).flows
    [[kept]] = (each.kept for each in labelled(left, flows, [decide("acd", 1)], first).flows)
    assert (kept.route.route, kept.route.report_hop) == (tuple("acbd"), 2)


def test_a_detour_gives_up_the_delay_limit_before_the_connection():
    slow = replace(DIAMOND, links=tuple(replace(each, delay_ms=1) for each in DIAMOND.links))
    left = degraded(slow, frozenset([Part("link", ("a", "b"))]))
    route = route_through(left, flow("ad", "I", max_delay_ms=2), (("I", "b"),), Options())
    assert (route.route, route.middlebox_hop) == (tuple("acbd"), 2)


def test_as_many_flows_move_as_the_budget_has_room_for():
    switches = (replace(each, rules=4 if each.id == "d" else 99) for each in DIAMOND.switches)
    tight = replace(DIAMOND, switches=tuple(switches))
    flows = slot_of(*(flow("ad", "I", rate=rate) for rate in (10, 30, 20))).flows
    old, new = ([decide(way, 1, name=each.id) for each in flows] for way in ("abd", "acd"))
    current = labelled(tight, flows, old).flows
    plan, notice = holding_back(new, lambda some: labelled(tight, flows, some, current))
    assert plan == (old[0], new[1], old[2])
    assert notice.startswith("f0 and f2 could not move, for want of room to drain: switch d would")


def test_a_planner_gets_what_the_draining_routes_leave():
    left = without(DIAMOND, ((flow("ad", "A", rate=50, rules=7), Route(1, tuple("abd"), 1)),))
    assert [left.capacity_mbps[tuple(ends)] for ends in ("ab", "bd", "ac")] == [50, 70, 100]
    assert [(e.rules, e.middlebox.capacity_mbps) for e in left.switches if e.middlebox] == [
        (993, 50),
        (1000, 100),
    ]


def after_failure(topology, flows, old, fresh, link):
    left = degraded(topology, frozenset([Part("link", tuple(link))]))
    old, fresh = (
        [decide(way, name=e.id) if way else Decision(e.id, reason="full") for e, way in pairs]
        for pairs in (zip(flows, old, strict=True), zip(flows, fresh, strict=True))
    )
    return ["".join(e.route) for e in leaving_alone(left, flows, old, fresh, Options())]


def test_a_touched_flow_goes_round_the_others_if_its_fresh_route_is_theirs():
    flows = slot_of(flow("ad", rate=60), flow("ad", rate=60)).flows
    topology = network("abd acd aed")
    assert after_failure(topology, flows, ["abd", "acd"], ["acd", "aed"], "ab") == ["aed", "acd"]


def test_an_untouched_flow_moves_only_if_that_accepts_another():
    flows = slot_of(flow("ad", rate=80), flow("ad", rate=40), flow("ad", rate=5)).flows
    topology = network("abd acd aed", mbps={"ae": 50})
    old, fresh = ["abd", "acd", "acd"], ["acd", "aed", "aed"]
    assert after_failure(topology, flows, old, fresh, "ab") == ["acd", "aed", "acd"]


@pytest.mark.parametrize("algorithm", ["rl_rfrd", "ecmp", "greedy"])
def test_after_any_link_of_italynet_fails_the_plan_is_valid_and_moves_no_more(algorithm):
    scenario = load_scenario("italynet", algorithm=algorithm)
    topology, [slot], options = scenario.topology, scenario.slots, scenario.options
    old, saved = plan_slot(topology, slot, algorithm).decisions, 0
    for link in topology.links[::4]:
        left = degraded(topology, frozenset([Part("link", (link.a, link.b))]))
        fresh = plan_slot(left, slot, algorithm).decisions
        plan = leaving_alone(left, slot.flows, old, fresh, options)
        assert fits(left, slot.flows, plan, options)
        assert sum(each.accepted for each in plan) >= sum(each.accepted for each in fresh)
        moved, were_to = (sum(a != b for a, b in zip(old, e, strict=True)) for e in (plan, fresh))
        assert moved <= were_to
        saved += were_to - moved
    assert saved > 0
