"""Giving flows the run's transport and transfer sizes, where they have none of their own."""

from collections.abc import Sequence
from dataclasses import replace

from data_plane.simulator.tcp.congestion import CONGESTION_CONTROLS
from p4steer.inputs.scenario import Scenario
from p4steer_base.errors import InputError, unknown, warn
from p4steer_base.phrases import counted, figure
from p4steer_base.settings import given_flags
from traffic.flows.macroflow import Macroflow, Unstated
from traffic.flows.match import TCP, parse_match
from traffic.simulation import Simulation
from traffic.transfers.arrivals import payload_mbps, with_requests
from traffic.transfers.sizes import parse_transfer_bytes, size_files

_RATE_TOLERANCE = 0.05
_FOR_TCP = ("--transfer-bytes", "--congestion-control", "--ecn", "--no-rack-tlp")


def with_transports(scenario: Scenario, simulation: Simulation, may_mark: bool = False) -> Scenario:
    """Transfer sizes may change a flow's requests, so this comes before planning.

    Only a user's own program `may_mark` packets for ECN.
    """
    if simulation.congestion_control not in CONGESTION_CONTROLS:
        raise InputError(
            unknown("--congestion-control", simulation.congestion_control, CONGESTION_CONTROLS)
        )
    try:
        text = simulation.transfer_bytes
        sizes = None if text is None else parse_transfer_bytes(text)
    except ValueError as error:
        raise InputError(f"--transfer-bytes {error}") from None

    def settled(flow: Macroflow) -> Macroflow:
        can_be_tcp = parse_match(flow.match).protocol in (None, TCP)
        if flow.transport == "tcp" and not can_be_tcp:
            raise InputError(f"{flow.place}: its transport is tcp, and its match is for no TCP")
        if (flow.transport or simulation.transport) != "tcp" or not can_be_tcp:
            return flow
        flow = replace(flow, transport="tcp", transfer_bytes=flow.transfer_bytes or sizes)
        if scenario.is_drawn and flow.transfer_bytes:
            flow = replace(flow, requests=Unstated(flow.requests))
        return with_requests(flow)

    slots = tuple(replace(each, flows=tuple(map(settled, each.flows))) for each in scenario.slots)
    flows = [flow for slot in slots for flow in slot.flows]
    _warn_of_unused(flows, simulation)
    _warn_of_missed_rates(flows)
    if (simulation.ecn or simulation.congestion_control == "dctcp") and not may_mark:
        warn("ECN slows no sender here: only a program of your own, under run-p4, marks packets")
    files = size_files(each.transfer_bytes for each in flows)
    return replace(scenario, slots=slots, files=(*scenario.files, *files))


def _warn_of_unused(flows: Sequence[Macroflow], simulation: Simulation) -> None:
    flags = [each for each in given_flags(simulation) if each in _FOR_TCP]
    if flags and not any(each.transport == "tcp" for each in flows):
        warn(f"{' and '.join(flags)} has no effect, since no flow is TCP; add --transport tcp")
    if sized := [each for each in flows if each.transfer_bytes and each.transport != "tcp"]:
        warn(f"{sized[0].place}: transfer_bytes has no effect, since its transport is not tcp")
    if simulation.transport == "tcp" and (other := [e for e in flows if not e.transport]):
        warn(f"{other[0].place}: is not sent as TCP, since its match is for another protocol")


def _warn_of_missed_rates(flows: Sequence[Macroflow]) -> None:
    sized = (each for each in flows if each.transport == "tcp" and each.transfer_bytes)
    if missed := [e for e in sized if abs(payload_mbps(e) / e.rate_mbps - 1) > _RATE_TOLERANCE]:
        flow, more = missed[0], len(missed) - 1
        warn(
            f"{flow.place}: its {counted(flow.requests, 'transfer')} a second make "
            f"{figure(payload_mbps(flow))} Mbit/s, and it is planned at {figure(flow.rate_mbps)}; "
            "leave requests out to have them make up the rate"
            + (f" ({counted(more, 'more flow')} likewise)" if more else "")
        )
