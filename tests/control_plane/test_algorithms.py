"""Every algorithm: valid on random problems, honest in its bounds, and right on small cases."""

import asyncio
import math
import signal
import threading
from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import assume, given, settings
from ortools.sat.python import cp_model

from control_plane.controllers.root.delegate import with_delegate
from control_plane.errors import InvalidPlan
from control_plane.planning.exact.opt import Prover, _solve_interruptibly
from control_plane.planning.joint.search import Search
from control_plane.planning.model.cancellation import in_thread
from control_plane.planning.model.plan import Decision, Options, Solution
from control_plane.planning.planner import ALGORITHMS, checked_plan, plan_slot
from p4steer_base.errors import InputError
from tests.builders import flow, network, routes, slot_of
from tests.control_plane.brute_force import best_plan
from tests.control_plane.strategies import problems
from topologies.paper import fattree, italynet
from traffic.flows.workloads import draw_slots

BRIEF = {"joint": 0.03, "headroom": 0.03, "opt": 0.5}


def plan(algorithm, topology, *flows, **options):
    return plan_slot(topology, slot_of(*flows), algorithm, Options(**options))


@settings(max_examples=40)
@given(problems())
def test_every_plan_is_valid_and_no_bound_exceeds_a_plan(problem):
    topology, slot, options = problem
    plans = {
        name: plan_slot(topology, slot, name, replace(options, time_limit_s=BRIEF.get(name)))
        for name in ALGORITHMS
    }
    for name in ("mat", "ecmp", "headroom"):  # One controller, or shares, make it another problem.
        del plans[name]
    for bounded in (plans["joint"], plans["opt"]):
        for other in plans.values():
            if other.metrics.rank[:2] <= bounded.metrics.rank[:2]:
                assert bounded.lower_bound <= other.metrics.objective + 1e-9
            assert not bounded.proven or bounded.metrics.rank[:2] <= other.metrics.rank[:2]


@given(problems())
@pytest.mark.parametrize("algorithm", ["rl_rfrd", "mat", "joint"])
def test_plans_are_valid_with_every_option_on(algorithm, problem):
    topology, slot, options = problem
    options = replace(options, randomised_rounding=True, rate_blind=True, time_limit_s=0.01)
    planned = plan_slot(topology, slot, algorithm, options)
    assert all(decision.accepted != bool(decision.reason) for decision in planned.decisions)


@settings(max_examples=80)
@given(problems(most_switches=5, most_flows=4))
def test_the_integer_program_equals_brute_force(problem):
    """The solver starts from no plan at all here, so that joint cannot do its work for it."""
    topology, slot, options = problem
    assume(best := best_plan(topology, slot, options))
    nothing = Solution(tuple(Decision(each.id, reason="not tried") for each in slot.flows))
    solution = Prover(topology, slot.flows, replace(options, time_limit_s=600), nothing).solve()
    planned = checked_plan(topology, slot, solution, options)
    assert planned.metrics.rank[:3] == pytest.approx(best.metrics.rank[:3], abs=1e-7)
    assert planned.proven
    assert planned.lower_bound == pytest.approx(best.metrics.objective, abs=1e-6)


@settings(max_examples=30)
@given(problems(most_switches=5, most_flows=4))
def test_opt_equals_brute_force(problem):
    topology, slot, options = problem
    assume(best := best_plan(topology, slot, options))
    planned = plan_slot(topology, slot, "opt", replace(options, time_limit_s=600))
    assert planned.metrics.rank == pytest.approx(best.metrics.rank, abs=1e-7)


def test_opt_says_when_it_has_not_proven_its_plan():
    topology, slot = network("abd acd"), slot_of(*[flow("ad", rate=10)] * 3)
    stopped = plan_slot(topology, slot, "opt", Options(time_limit_s=1e-6))
    assert (stopped.proven, stopped.gap) == (False, pytest.approx(0.25))
    assert plan_slot(topology, slot, "opt", Options(time_limit_s=600)).proven


def test_a_bound_above_the_result_is_an_error_unless_it_is_rounding():
    topology, slot = network("ab"), slot_of(flow("ab", rate=40))
    options, decisions = Options(objective="peak"), (Decision("f0", ("a", "b")),)
    assert checked_plan(topology, slot, Solution(decisions, 0.4 + 1e-8), options).lower_bound == 0.4
    wrong = Solution(decisions, lower_bound=0.41)
    with pytest.raises(InvalidPlan, match=r"lower bound of 0\.41 is above the 0\.4 that"):
        checked_plan(topology, slot, wrong, options)
    with pytest.raises(InvalidPlan, match=r"lower bound of 0\.41 is above the 0\.4 that"):
        Prover(topology, slot.flows, options, wrong).solve()


def test_opt_leaves_the_solver_no_weight_to_round(monkeypatch):
    """It would round each by up to the tolerance of a proof, and so prove too high a bound."""
    weights, solve = [], cp_model.CpSolver.solve

    def noting(solver, model):
        assert not model.proto.has_floating_point_objective()
        weights.extend(model.proto.objective.coeffs)
        return solve(solver, model)

    monkeypatch.setattr(cp_model.CpSolver, "solve", noting)
    topology = network("abd acd", domains="ab cd")
    flows = slot_of(flow("ad", rate=60, requests=3), flow("ad", rate=30, requests=4)).flows
    start = Solution(tuple(Decision(each.id, ("a", "b", "d")) for each in flows))
    assert Prover(topology, flows, Options(omega=0.3), start).solve().proven
    assert max(weights) > 1e6


def test_opt_knows_of_a_proof_for_which_the_solver_gives_a_loose_bound():
    line = network("ab", {"a": "AD"}, "ab x y", rules=3, box_mbps=40)
    slot = slot_of(flow("ab", "DA", 12.5, 25, rules=3), flow("ab", "A", 12.5, 33))
    nothing = Solution(tuple(Decision(each.id, reason="not tried") for each in slot.flows))
    options = Options(omega=0.9, stretch=0, simple_paths=True, time_limit_s=600)
    solution = Prover(line, slot.flows, options, nothing).solve()
    assert (solution.proven, solution.lower_bound) == (True, pytest.approx(2.7075))


@pytest.mark.parametrize(("excess", "accepted"), [(0, 7), (3e-9, 6)])
def test_opt_fills_a_capacity_exactly_with_rates_that_it_must_round(excess, accepted):
    roots = [math.sqrt(n) for n in (2, 3, 5, 7, 11, 13, 17)]
    line = network("ab", mbps=100)
    slot = slot_of(*(flow("ab", rate=100 * (1 + excess) * each / sum(roots)) for each in roots))
    nothing = Solution(tuple(Decision(each.id, reason="not tried") for each in slot.flows))
    solution = Prover(line, slot.flows, Options(time_limit_s=600), nothing).solve()
    planned = checked_plan(line, slot, solution, Options())
    assert (planned.metrics.accepted, planned.proven) == (accepted, True)


def endless_search():
    """The shortest ruler whose 14 marks are all at different distances would take it days."""
    model, solver = cp_model.CpModel(), cp_model.CpSolver()
    marks = [model.new_int_var(0, 200, "") for _ in range(14)]
    model.add_all_different([b - a for n, a in enumerate(marks) for b in marks[n + 1 :]] + [0])
    for a, b in pairwise(marks):
        model.add(a < b)
    model.minimize(marks[-1])
    solver.parameters.max_time_in_seconds, solver.parameters.catch_sigint_signal = 100, False
    return solver, model


def test_ctrl_c_stops_opt_s_solver():
    solver, model = endless_search()
    main = threading.main_thread().ident
    threading.Timer(0.3, signal.pthread_kill, (main, signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        _solve_interruptibly(solver, model)
    assert solver.wall_time < 50


@pytest.mark.parametrize("start", [in_thread, lambda work: with_delegate(work, None)])
def test_a_run_that_is_cancelled_stops_opt_s_solver(start):
    solver, model = endless_search()
    with pytest.raises(TimeoutError):  # It also waits for the thread.
        asyncio.run(asyncio.wait_for(start(lambda *_: _solve_interruptibly(solver, model)), 0.3))
    assert solver.wall_time < 50


def test_opt_refuses_what_it_cannot_build():
    with pytest.raises(InputError, match="use joint"):
        plan_slot(fattree(), draw_slots(fattree(), 0, flows=500)[0], "opt")


def test_rdmar_never_redirects():
    planned = plan("rdmar", network("abcd", domains="ab cd"), *[flow("ad")] * 2)
    assert planned.loads.requests == {"c0": 8}


def test_mat_has_one_controller_with_the_capacity_of_one():
    topology = network("abcd", domains="ab cd", requests=100)
    planned = plan("mat", topology, *[flow("ad", requests=40), flow("da", requests=40)] * 2)
    assert (planned.metrics.accepted, planned.metrics.eta1) == (2, 0)
    assert planned.decisions[2].reason == "controller c0 has room for 20 more requests, not 40"


def test_mat_balances_and_reaches_a_middlebox_off_its_shortest_paths():
    assert routes(plan("mat", network("abd acd"), *[flow("ad")] * 2)) == ["abd", "acd"]
    assert routes(plan("mat", network("ab amb", {"m": "A"}), flow("ab", "A"))) == ["amb"]


def test_greedy_gives_the_largest_flow_the_first_choice_of_middlebox():
    topology = network("abcd", {"b": "I", "c": "I"}, mbps=1000)
    planned = plan("greedy", topology, *(flow("ad", "I", rate) for rate in (20, 20, 40)))
    assert planned.loads.middlebox_mbps == {"b": 40, "c": 40}


def test_greedy_goes_round_a_full_link():
    planned = plan("greedy", network("abd acxd"), flow("ad", rate=30), flow("ad", rate=40))
    assert routes(planned) == ["acxd", "abd"]


def test_joint_tries_few_plans_where_there_are_few(monkeypatch):
    tries, copy = [], Search.copy
    monkeypatch.setattr(Search, "copy", lambda *given: tries.append(1) or copy(*given))
    assert plan("joint", network("abc"), *[flow("ac", rate=30)] * 5).metrics.accepted == 3
    assert 0 < len(tries) < 300


def test_shortest_takes_the_nearest_middlebox_whatever_it_costs():
    planned = plan("shortest", network("abcd", {"b": "D", "d": "D"}), flow("ad", "D"))
    assert (planned.decisions[0].middlebox_hop, planned.metrics.eta2) == (1, 0.2)


def test_shortest_tries_equal_paths_but_no_longer_one():
    planned = plan("shortest", network("abd acd axyd"), *[flow("ad", rate=60)] * 3)
    assert routes(planned) == ["abd", "acd", ""]
    assert planned.decisions[2].reason == "no shortest path has room on every link and switch"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_simple_paths(algorithm):
    stub, ring = network("abc bm", {"m": "A"}), network("abc bm mxyc", {"m": "A"})
    assert routes(plan(algorithm, stub, flow("ac", "A"))) == ["abmbc"]
    assert routes(plan(algorithm, ring, flow("ac", "A"), simple_paths=True)) == ["abmxyc"]
    [refused] = plan(algorithm, stub, flow("ac", "A"), simple_paths=True).decisions
    cause = refused.reason.removesuffix("; the search could not fit it on up to 4 routes either")
    assert cause == "the search found no loop-free path through a free middlebox with A"


def test_a_rate_blind_plan_is_judged_by_the_true_rates():
    topology = network("abc", {"a": "D", "c": "D"})
    assert plan("joint", topology, flow("ac", "D", 40)).metrics.eta2 == 0.4
    only_early = network("abc", {"a": "D"})
    blind = plan("joint", only_early, *[flow("ac", "D", 40)] * 2, rate_blind=True)
    assert (blind.metrics.eta2, blind.lower_bound) == (0.8, None)
    assert "at its true rate it overfills" in blind.decisions[1].reason


def test_joint_keeps_the_middlebox_that_the_papers_redirect_would_use_too_early():
    topology, flows = network("abcd", {"b": "D", "d": "D"}, "ab cd"), [flow("ad", "D")] * 2
    assert plan("rl_rfrd", topology, *flows).metrics.objective == pytest.approx(0.15)
    ours = plan("joint", topology, *flows)
    assert (ours.metrics.objective, ours.proven) == (pytest.approx(0.1), True)


def test_joint_prefers_flows_then_requests():
    flows = [
        flow("ab", rate=90, requests=500),
        *(flow("ab", rate=40, requests=n) for n in (1, 9, 5)),
    ]
    planned = plan("joint", network("ab"), *flows)
    assert [decision.accepted for decision in planned.decisions] == [False, False, True, True]


def test_joint_takes_the_fewest_hops_once_one_flow_has_fixed_eta2():
    planned = plan("joint", network("abd acxd pq"), flow("pq", rate=90), *[flow("ad")] * 4)
    assert routes(planned)[1:] == ["abd"] * 4


@pytest.mark.parametrize(("omega", "redirected"), [(0, 0), (1, 1)])
def test_omega_decides_whether_balance_is_worth_a_thin_link(omega, redirected):
    topology = network("abc axyc", domains="abc xy", mbps={"xy": 10})
    assert plan("joint", topology, *[flow("ac")] * 2, omega=omega).metrics.redirected == redirected


@pytest.mark.parametrize("seed", range(3))
def test_joint_repeats_itself_and_is_no_worse_than_the_paper(seed):
    topology, [slot] = italynet(), draw_slots(italynet(), seed)
    ours = plan_slot(topology, slot, "joint", Options(seed=seed))
    assert ours.decisions == plan_slot(topology, slot, "joint", Options(seed=seed)).decisions
    assert ours.metrics.rank <= plan_slot(topology, slot, "rl_rfrd").metrics.rank
