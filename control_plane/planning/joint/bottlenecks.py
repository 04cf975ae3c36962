"""What no plan of a slot can do, and the links, middleboxes and others that are the cause."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from control_plane.planning.joint.arrays import Flags, FlagTable, Floats, Problem
from control_plane.planning.joint.certificates import Certificate, bound_accepted, bound_eta2
from control_plane.planning.joint.fractional import FractionalPlan
from control_plane.planning.joint.search import Search
from control_plane.planning.model import bounds
from control_plane.planning.model.network import IndexedTopology
from control_plane.planning.model.plan import TOLERANCE, Bottlenecks, Limit, Options
from traffic.flows.macroflow import Macroflow

# Every resource keeps some price. Those worth less than this share of the dearest are not named.
_WORTH_NAMING = 0.05


def acceptance_proof(
    search: Search, network: IndexedTopology, flows: Sequence[Macroflow], options: Options
) -> Certificate:
    """How many of the search's `flows` any plan accepts at most."""
    may_report = _may_report(search.problem, network, flows, options)
    fits = _fits_alone(search.problem, search.routes.needs_alone(network.widths), may_report)
    return bound_accepted(search, may_report, fits)


def find_bottlenecks(
    search: Search,
    network: IndexedTopology,
    flows: Sequence[Macroflow],
    options: Options,
    accepted: int,
    acceptance: Certificate | None = None,
) -> tuple[Bottlenecks, FractionalPlan | None]:
    """For a plan that accepts `accepted` of the search's `flows`. Also η2's fractional plan.

    `acceptance` is the `acceptance_proof`, if that has been made already.
    """
    needs = search.routes.needs_alone(network.widths)
    most = len(flows)
    acceptance_limits: tuple[Limit, ...] = ()
    if accepted < len(flows):
        proof = acceptance or acceptance_proof(search, network, flows, options)
        most, acceptance_limits = math.floor(proof.bound), _limits(network, proof.worth)
    if not accepted or options.omega == 1:
        return Bottlenecks(most, acceptance_limits=acceptance_limits), None
    hardest = int(np.argsort(needs, kind="stable")[accepted - 1])
    alone = float(needs[hardest])
    prices_all = accepted < len(flows) and not search.is_small
    may_report = _may_report(search.problem, network, flows, options) if prices_all else None
    proof = bound_eta2(search, accepted, alone, may_report)
    if alone >= proof.bound:
        limits = (Limit("flow", (flows[hardest].id,), 1.0),) if alone else ()
        return Bottlenecks(most, alone, acceptance_limits, limits), proof.plan
    # A link earns its worth only up to η2, and anything else all of it.
    earned = np.concatenate([proof.worth[: search.arcs] * proof.bound, proof.worth[search.arcs :]])
    return Bottlenecks(most, proof.bound, acceptance_limits, _limits(network, earned)), proof.plan


def _may_report(
    problem: Problem, network: IndexedTopology, flows: Sequence[Macroflow], options: Options
) -> FlagTable:
    may_report = np.isfinite(bounds.report_detours(network, flows, options))
    may_report &= problem.most_redirected > 0
    may_report[np.arange(len(flows)), problem.master[problem.source]] = True
    return may_report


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
    ends = [(names[a], names[b]) for a, leaving in enumerate(network.leaving) for b, _ in leaving]
    resources = [
        *(Limit("link", each, 0) for each in ends),
        *(Limit("middlebox", (name,), 0) for name in names),
        *(Limit("rules", (name,), 0) for name in names),
        *(Limit("controller", (each.id,), 0) for each in network.topology.controllers),
    ]
    shares = worth / math.fsum(worth)
    named = np.argsort(-shares, kind="stable")[: (shares >= _WORTH_NAMING * shares.max()).sum()]
    return tuple(replace(resources[at], share=float(f"{shares[at]:.3g}")) for at in named)
