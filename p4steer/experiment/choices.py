"""Choosing a run's network and its workload. Nothing after this asks which they are."""

import shlex

from data_plane.backends.catalogue import EXTERNAL, SIMULATOR, Backend, choose_backend
from p4steer.experiment.networks.emulation import Emulation
from p4steer.experiment.networks.network import Network
from p4steer.experiment.workloads.capture import Capture
from p4steer.experiment.workloads.workload import Workload
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import Dynamics, Setup
from p4steer.inputs.unused import warn_if_no_slot_follows, warn_if_planned_once
from p4steer_base.errors import InputError, warn
from traffic.simulation import Simulation


def choose_network(scenario: Scenario, setup: Setup, dynamics: Dynamics) -> Network:
    backend = choose_backend(setup.backend)
    if setup.pcap and not setup.out:
        warn("pcap has no effect without out, the folder that captures are saved in")
    dynamics.check_pinning(scenario.topology.keeps_state, dynamics.holds_two_plans)
    warn_if_no_slot_follows(dynamics, slots := len(scenario.slots))
    warn_if_planned_once(scenario.options, slots, dynamics.failures or dynamics.replan_every_s)
    check_backend(scenario, backend, setup.allow_programs)
    if backend is not SIMULATOR:
        if setup.traffic and not dynamics.seconds_a_slot:  # No payload or service time is drawn.
            scenario.check_seed()
        return Emulation(backend)
    if dynamics.seconds_a_slot:
        raise InputError(
            "--serve-at-capacity is not for the simulator, whose controllers always serve at their "
            "capacity; --duration sets a slot's length"
        )
    from p4steer.experiment.networks.simulator import Simulator  # It loads compiled code.

    return Simulator(backend)


def choose_workload(
    scenario: Scenario, network: Network, setup: Setup, simulation: Simulation
) -> Workload:
    if setup.traffic:
        return Capture(network, scenario, simulation, setup.traffic)
    return network.generated_traffic(scenario, simulation)


def check_backend(scenario: Scenario, backend: Backend, allow_programs: bool) -> None:
    """Raise an InputError if the backend cannot run the scenario, or may not run its programs."""
    if scenario.options.allow_overload and backend is not SIMULATOR:
        raise InputError("--allow-overload needs the queues of `run --backend simulator`")
    if allow_programs and not any(each.kind == "program" for each in scenario.topology.functions):
        warn("--allow-programs has no effect: the topology names no program")
    problems = []
    for each in scenario.topology.functions:
        program = each.python or shlex.join(each.command)
        if each.kind == "program" and not allow_programs:
            problems.append(
                f"function {each.id} runs {program!r}; add --allow-programs if you trust it"
            )
        elif each.command and not backend.in_mininet:
            problems.append(
                f"function {each.id} is a Linux program; use the backend bmv2 or mininet"
            )
        elif each.is_attached and backend is EXTERNAL:
            problems.append(f"function {each.id} cannot be attached to switches that run elsewhere")
    if problems:
        raise InputError(*problems)
