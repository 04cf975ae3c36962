"""A scenario whose flows are the heaviest pairs of prefixes of a capture."""

import random
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from ipaddress import ip_interface
from pathlib import Path

from control_plane.planning.model.plan import Options
from p4steer.inputs.scenario import Scenario
from p4steer.inputs.settings import DEFAULT_ALGORITHM
from p4steer_base.errors import InputError, warn
from p4steer_base.phrases import counted, figure
from topologies.catalogue import load_source
from topologies.imports.completion import complete
from topologies.imports.sketch import Demand, Sketch
from topologies.model import Function, Host, Topology
from topologies.paper import FUNCTIONS
from topologies.schema import SMALLEST
from topologies.spelling import Names
from topologies.unit_flags import CapacityUnit
from traffic.captures.packets import packets_that_are
from traffic.captures.prefix_pairs import PrefixLengths, PrefixPair, Survey, survey_capture
from traffic.flows.file_format import parse_chain
from traffic.flows.macroflow import Macroflow, Slot, chain_ratio
from traffic.flows.match import Prefix


def scenario_of_capture(
    topology: str,
    path: Path,
    demands: int,
    lengths: PrefixLengths,
    chain: str | None,
    seed: int,
    capacity_unit: str | None = None,
) -> tuple[Scenario, Survey]:
    """One slot of at most `demands` flows, the heaviest first, each with `chain`, such as "A>B"."""
    with CapacityUnit(capacity_unit) as unit:
        source = load_source(topology, unit)
    functions = _functions(chain, FUNCTIONS if isinstance(source, Sketch) else source.functions)
    survey = survey_capture(path, demands, lengths)
    if not survey.span_s:
        warn(f"{path}: its packets all have the same time, so it is taken to last 1 s")
    hosts = () if isinstance(source, Sketch) else source.hosts
    switch_of = _place(survey.pairs, hosts, _edge_switches(source), seed)
    names, ratio = tuple(function.id for function in functions), chain_ratio(functions)
    flows = tuple(
        replace(_flow(f"f{n}", pair, switch_of, survey.span_s or 1), chain=names, ratio=ratio)
        for n, pair in enumerate(survey.pairs)
    )
    if isinstance(source, Sketch):
        offered = [Demand(f.source, f.destination, f.rate_mbps, str(path)) for f in flows]
        source = complete(source, offered, seed)
    if names and not any(s.middlebox and s.middlebox.serves(names) for s in source.switches):
        warn(
            f"no middlebox has all the functions of the chain {'>'.join(names)}; see --split-chains"
        )
    if local := sum(flow.source == flow.destination for flow in flows):
        warn(
            f"{local:,} of {counted(len(flows), 'flow')} start and end at one switch; "
            "where both ends are in "
            "one prefix, a longer --ipv4-prefix or --ipv6-prefix parts them"
        )
    files = tuple(each for each in (Path(topology), path) if each.is_file())
    return Scenario(source, (Slot(0, flows),), DEFAULT_ALGORITHM, Options(seed=seed), files), survey


def coverage(survey: Survey) -> str:
    """What share of the capture the flows hold, and what was skipped."""
    # Rounded down, so that 100% means all.
    permille = 1000 * sum(pair.frame_bytes for pair in survey.pairs) // survey.frame_bytes
    flows = "1 flow covers" if len(survey.pairs) == 1 else f"{len(survey.pairs):,} flows cover"
    lines = [
        f"{flows} {permille / 10:g}% of the {survey.frame_bytes:,} bytes that can be sent "
        f"({counted(survey.packets, 'packet')} in {figure(survey.span_s, 6)} s)"
        + ("." if permille == 1000 else "; --demands takes more."),
        *(f"Skipped {packets_that_are(n, cause)}." for cause, n in survey.skipped.most_common()),
    ]
    return "\n".join(lines)


def _functions(chain: str | None, known: Iterable[Function]) -> list[Function]:
    by_name = {function.id: function for function in known}
    try:
        return [by_name[name] for name in parse_chain(chain, Names(by_name))] if chain else []
    except ValueError as error:
        raise InputError(f"--chain: {error}") from None


def _flow(name: str, pair: PrefixPair, switch_of: dict[Prefix, str], span_s: float) -> Macroflow:
    return Macroflow(
        name,
        switch_of[pair.source],
        switch_of[pair.destination],
        rate_mbps=max(SMALLEST, float(f"{8e-6 * pair.frame_bytes / span_s:.6g}")),
        requests=max(1, round(pair.microflows / span_s)),
        match=f"src={pair.source} dst={pair.destination}",
    )


def _edge_switches(source: Topology | Sketch) -> list[str]:
    """The switches to place prefixes on: those with hosts if two have any, else the linked."""
    if isinstance(source, Sketch):
        switches, links = list(source.positions), list(source.links(1))
    else:
        if len(with_hosts := {host.switch for host in source.hosts}) > 1:
            return sorted(with_hosts)
        switches, links = list(source.switch), list(source.capacity_mbps)
    return sorted({end for ends in links for end in ends} or switches)


def _place(
    pairs: Sequence[PrefixPair], hosts: Sequence[Host], switches: Sequence[str], seed: int
) -> dict[Prefix, str]:
    """Each prefix's switch: its host's, or a drawn one among those that keep most bytes apart.

    Prefixes are placed breadth first, which parts clients from servers even on two switches.
    """
    peers: dict[Prefix, Counter[Prefix]] = defaultdict(Counter)
    for pair in pairs:
        peers[pair.source][pair.destination] += pair.frame_bytes
        peers[pair.destination][pair.source] += pair.frame_bytes
    switch_of = _owned(peers, hosts)
    if seed != Options.seed and len(switch_of) == len(peers):
        warn("--seed has no effect: every prefix has a host, so no switch is drawn for one")
    waiting = deque(peer for prefix in switch_of for peer in peers[prefix])
    others = deque(peers)
    while waiting or others:
        if (prefix := (waiting or others).popleft()) in switch_of:
            continue
        local_bytes = Counter[str]()
        for peer, frame_bytes in peers[prefix].items():
            if peer in switch_of:
                local_bytes[switch_of[peer]] += frame_bytes
        drawn = random.Random(f"{seed}/{prefix}").sample(switches, len(switches))
        switch_of[prefix] = min(drawn, key=local_bytes.__getitem__)
        waiting.extend(peers[prefix])
    return switch_of


def _owned(prefixes: Iterable[Prefix], hosts: Sequence[Host]) -> dict[Prefix, str]:
    """The switch of each prefix that holds a host's address."""
    owners = [(ip_interface(each).ip, host.switch) for host in hosts for each in host.addresses]
    switch_of = {}
    for prefix in prefixes:
        if switches := list(dict.fromkeys(at for address, at in owners if address in prefix)):
            switch_of[prefix] = switches[0]
        if len(switches) > 1:
            warn(
                f"{prefix} holds hosts of the switches {', '.join(switches)}, and is placed on "
                f"{switches[0]}; a longer --ipv{prefix.version}-prefix parts them"
            )
    return switch_of
