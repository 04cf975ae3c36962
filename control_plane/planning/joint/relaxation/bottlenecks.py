"""What no plan of a slot can do, and the links, middleboxes and others that are the cause."""

import math
from dataclasses import replace

import numpy as np

from control_plane.planning.joint import tuning
from control_plane.planning.joint.core.arrays import Flags, FlagTable, Floats, Problem
from control_plane.planning.joint.relaxation.certificates import (
    Certificate,
    bound_accepted,
    bound_at,
    bound_utilisation,
)
from control_plane.planning.joint.relaxation.fractional import FractionalPlan
from control_plane.planning.joint.search import Search
from control_plane.planning.model.network import IndexedTopology
from control_plane.planning.model.plan import TOLERANCE, Bottlenecks, Limit


def acceptance_proof(search: Search) -> Certificate:
    """How many of the search's flows any plan accepts at most."""
    may_report = search.may_report()
    # One of a shared flow's routes has at least an equal share of its rate and its requests.
    problem, routes = search.problem, search.most_routes
    part = problem._replace(rate=problem.rate / routes, requests=problem.requests / routes)
    fits = _fits_alone(part, search.needs_alone() / routes, may_report)
    return bound_accepted(search, may_report, fits)


def find_bottlenecks(
    search: Search,
    accepted: int,
    acceptance: Certificate | None = None,
    solved: tuple[float, Floats] | None = None,
) -> tuple[Bottlenecks, FractionalPlan | None]:
    """For a plan that accepts `accepted` of the search's flows. Also a fractional plan.

    `acceptance` is the `acceptance_proof`, if that has been made already. If the linear program has
    been `solved`, its utilisation and prices save the search for prices where they prove as much.
    """
    needs = search.needs_alone() / search.most_routes
    network, flows, most = search.network, search.macroflows, search.flows
    acceptance_limits: tuple[Limit, ...] = ()
    if accepted < len(flows):
        counted = acceptance or acceptance_proof(search)
        most, acceptance_limits = math.floor(counted.bound), _limits(network, counted.worth)
    if not accepted or search.omega == 1:
        return Bottlenecks(most, acceptance_limits=acceptance_limits), None
    hardest = int(np.argsort(needs, kind="stable")[accepted - 1])
    alone = float(needs[hardest])
    prices_all = accepted < len(flows) and not search.is_small
    may_report = search.may_report() if prices_all else None
    proof = bound_at(search, solved[1], accepted) if solved else None
    if not (solved and proof and proof.bound * tuning.CONVERGED >= solved[0]):
        found = bound_utilisation(search, accepted, alone, may_report)
        proof = proof._replace(plan=found.plan) if proof and proof.bound > found.bound else found
    if alone >= proof.bound:
        limits: tuple[Limit, ...] = (Limit("flow", (flows[hardest].id,), 1.0),) if alone else ()
    else:
        # What is scaled earns its worth only up to the utilisation, and anything else all of it.
        scaled, rest = np.split(proof.worth, [search.scaled])
        limits = _limits(network, np.concatenate([scaled * proof.bound, rest]))
    least = max(alone, proof.bound)
    if search.options.lowers_peak:
        return Bottlenecks(most, 0.0, acceptance_limits, (), least, limits), proof.plan
    return Bottlenecks(most, least, acceptance_limits, limits), proof.plan


def _fits_alone(problem: Problem, needs: Floats, may_report: FlagTable) -> Flags:
    """False for a flow that is too large even for an empty network."""
    room = problem.capacity[len(problem.head) :] * (1 + 2 * TOLERANCE)
    boxes, rules = np.split(room, 2)
    largest_box = np.where(problem.capable, boxes, 0.0).max(axis=2)[problem.chain]
    # A stage can share a visit with the one before it, which is loaded with the rate entering that.
    entering = problem.rate[:, None] * np.minimum.accumulate(problem.ratios[:, :-1], axis=1)
    is_stage = np.arange(entering.shape[1]) < problem.stages[:, None]
    largest_controller = np.where(may_report, problem.controller_capacity, 0.0).max(axis=1)
    fits: Flags = needs <= 1 + 2 * TOLERANCE
    fits &= (~is_stage | (entering <= largest_box)).all(axis=1)
    fits &= problem.rules <= np.minimum(rules[problem.source], rules[problem.destination])
    fits &= problem.requests <= largest_controller * (1 + 2 * TOLERANCE)
    return fits


def _limits(network: IndexedTopology, worth: Floats) -> tuple[Limit, ...]:
    """`worth` is of the arcs and the middleboxes, and perhaps the rule budgets and controllers."""
    if not worth.any():
        return ()
    names = network.names
    resources = [
        *(Limit("link", each, 0) for each in network.ends_by_tail),
        *(Limit("middlebox", (name,), 0) for name in names),
        *(Limit("rules", (name,), 0) for name in names),
        *(Limit("controller", (each.id,), 0) for each in network.topology.controllers),
    ]
    shares = worth / math.fsum(worth)
    named = np.argsort(-shares, kind="stable")[
        : (shares >= tuning.WORTH_NAMING * shares.max()).sum()
    ]
    return tuple(replace(resources[at], share=float(f"{shares[at]:.3g}")) for at in named)
