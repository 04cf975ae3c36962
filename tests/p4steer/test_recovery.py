"""Failures and repairs in a run, timed on the simulator's clock."""

from dataclasses import replace

import pytest

from control_plane.controllers.root.update import Updater
from p4steer import Decision, Dynamics, Options, Simulation, Slot, run_scenario
from p4steer.inputs.scenario import Scenario
from tests.builders import flow, routes
from tests.lab import LAB_NETWORK
from tests.p4steer.test_dynamics import DIAMOND, FLOWS

SLOW_LINKS = replace(DIAMOND, links=tuple(replace(e, delay_ms=1) for e in DIAMOND.links))
KINDS = ["link:a,b", "switch:b", "middlebox:b", "controller:c0", "freeze:c0", "freeze:root"]


@pytest.fixture
def run(runner):
    def run(slots, function=None, **dynamics):
        numbered = tuple(Slot(number, FLOWS) for number in range(slots))
        scenario = Scenario(SLOW_LINKS, numbered, "rl_rfrd", Options(), function=function)
        settings = {"dynamics": Dynamics(**dynamics), "simulation": Simulation(0.3)}
        result = runner.run(run_scenario(scenario, "simulator", **settings))
        assert [verdict.mismatches for _, verdict in result.slots] == [()] * slots
        return result.slots

    return run


@pytest.mark.parametrize("what", KINDS)
def test_a_failure_costs_under_50_ms_beside_planning_and_its_repair_restores_the_plan(run, what):
    (first, failing), (_, repairing), (last, _) = run(
        3, failures=(f"{what}@0",), repairs=(f"{what}@1",), planning_ms=20
    )
    planning_s = 0 if what.startswith(("controller", "freeze")) else 0.02
    assert planning_s <= failing.seen.disruption.delivered_again_seconds < 0.05 + planning_s
    [repair] = repairing.seen.disruption.recoveries
    assert repair.is_repair and repair.recovery_seconds > 0
    assert repairing.packets.delivered == repairing.packets.sent
    assert routes(last) == routes(first)


def test_a_user_s_algorithm_is_asked_again_with_what_is_left(run):
    def by_b_if_possible(topology, flows, options):
        via = "b" if topology.graph.has_edge("a", "b") else "c"
        return [
            Decision(each.id, (each.source, via, each.destination), 1)
            if each.chain == ("A",) or via == "b"
            else Decision(each.id, reason="only b has B")
            for each in flows
        ]

    (_, failing), (after, repairing) = run(
        2, by_b_if_possible, failures=("link:a,b@0",), repairs=("link:a,b@1",)
    )
    assert [each.route[1:2] for each in failing.seen.disruption.decisions] == [("c",), ("c",), ()]
    assert routes(after) == ["acd", "acd", ""]
    assert all(each.route[1] == "b" for each in repairing.seen.disruption.decisions)


def test_a_repair_that_loses_packets_fails_the_verdict(runner, monkeypatch):
    install = Updater.install

    async def from_empty_tables(updater, order, *arguments, **keywords):
        await install(updater, replace(order, hitless=False), *arguments, **keywords)

    monkeypatch.setattr(Updater, "install", from_empty_tables)
    scenario = Scenario(SLOW_LINKS, (Slot(0, FLOWS), Slot(1, FLOWS)), "rl_rfrd", Options())
    dynamics = Dynamics(failures=("link:a,b@0",), repairs=("link:a,b@1",))
    result = runner.run(
        run_scenario(scenario, "simulator", dynamics=dynamics, simulation=Simulation(0.3))
    )
    assert any("parts were only repaired" in each for each in result.slots[1][1].mismatches)


def test_the_replies_of_a_rejected_flow_do_not_go_round_its_middlebox(simulated):
    lab = simulated(LAB_NETWORK)
    lab.install([flow("ae", "A", replies="same")], [Decision("f", reason="no way")])
    rules = [reading.rule for reading in lab.read("classify").readings]
    assert sorted(rule.switch for rule in rules if rule.action == "reject") == ["a", "e"]
    assert lab.play().passed
