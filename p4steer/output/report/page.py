"""Filling in the page. Its script draws from the data, and sets names only ever as text."""

import base64
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import jinja2

from control_plane.planning.model.plan import Decision
from control_plane.planning.planner import SlotPlan
from p4steer.output.documents import Document, slot_document
from p4steer.output.report.layout import WIDTH, layout
from topologies.model import Topology
from traffic.flows.chain import ratios_along
from traffic.flows.macroflow import Macroflow


@dataclass(frozen=True)
class View:
    """One slot's plan on its network, and what was measured if it ran."""

    title: str
    topology: Topology
    plan: SlotPlan
    measured: Document | None = None


@dataclass(frozen=True)
class Comparison:
    """A sweep's tables, by title and with the header first, and its PNG figures by name."""

    tables: dict[str, list[list[str]]] = field(default_factory=dict)
    figures: dict[str, bytes] = field(default_factory=dict)


def render(title: str, views: Sequence[View], comparison: Comparison | None = None) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    topologies = list(dict.fromkeys(view.topology for view in views))
    data = {
        "networks": [_network(topology) for topology in topologies],
        "views": [_view(view) | {"network": topologies.index(view.topology)} for view in views],
    }
    comparison = comparison or Comparison()
    figures = {name: base64.b64encode(png).decode() for name, png in comparison.figures.items()}
    template = environment.get_template("page.html")
    return template.render(title=title, data=data, tables=comparison.tables, figures=figures)


@lru_cache(maxsize=4)
def _network(topology: Topology) -> dict[str, Any]:
    places, height, note = layout(topology)
    return {
        "size": (WIDTH, height),
        "note": note,
        "controllers": [asdict(each) for each in topology.controllers],
        "switches": [asdict(each) | {"place": places[each.id]} for each in topology.switches],
        "links": [asdict(each) for each in topology.links],
    }


def _view(view: View) -> dict[str, Any]:
    plan, document = view.plan, slot_document(view.plan)
    for entry, flow, decision in zip(
        document["flows"], plan.slot.flows, plan.decisions, strict=True
    ):
        entry |= {key: value for key, value in asdict(flow).items() if key != "origin"}
        entry["visits"] = _visits(view.topology, flow, decision) if decision.accepted else []
    return document | {
        "title": view.title,
        "planned_links": [[*ends, mbps] for ends, mbps in plan.loads.link_mbps.items()],
        "planned_requests": list(plan.loads.requests.items()),
        "measured": view.measured,
    }


def _visits(topology: Topology, flow: Macroflow, decision: Decision) -> list[dict[str, Any]]:
    """Each stay at a middlebox, with the flow's ratio before and after it."""
    ratios, visits = ratios_along(topology, flow), []
    for hop in decision.middlebox_hops:
        first, last = (decision.functions_done(len(flow.chain), each) for each in (hop - 1, hop))
        chain = flow.chain[first:last]
        visits.append({"hop": hop, "chain": chain, "before": ratios[first], "after": ratios[last]})
    return visits
