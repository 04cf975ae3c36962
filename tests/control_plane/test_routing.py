"""The search for one flow's route."""

from dataclasses import replace

import pytest
from hypothesis import given

from control_plane.planning.model.ledger import Ledger, at_source
from control_plane.planning.model.network import network_of
from control_plane.planning.model.routing import Router
from control_plane.planning.model.validator import fits
from tests.control_plane.brute_force import choices
from tests.control_plane.strategies import problems
from topologies.paper import fattree
from traffic.flows.workloads import draw_slots


def cheapest(topology, flow, simple_paths):
    ledger = Ledger(network_of(topology), simple_paths=simple_paths)
    return Router(ledger, at_source(ledger.network, flow)).cheapest()


@given(problems(most_switches=7, most_flows=3))
def test_it_finds_a_shortest_route_whenever_there_is_one(problem):
    topology, slot, options = problem
    for flow in (replace(each, requests=1) for each in slot.flows):
        valid = (
            len(each.route)
            for each in choices(topology, flow)
            if not each.report_hop and fits(topology, [flow], [each], options)
        )
        route = cheapest(topology, flow, options.simple_paths)
        assert (route and len(route.switches)) == min(valid, default=None)


@pytest.mark.parametrize("k", [4, 8])
def test_every_flow_of_a_fat_tree_gets_a_simple_path(k):
    topology = fattree(k)
    for flow in draw_slots(topology, 0, flows=600)[0].flows:
        route = cheapest(topology, flow, simple_paths=True)
        assert route, flow
        assert len(set(route.switches)) == len(route.switches)
