"""Filling in the page. Its scripts draw from the data, and set names only ever as text."""

import base64
import gzip
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path

import jinja2

from p4steer.results.documents import Document
from p4steer.results.tables import Row, SlotResult
from p4steer.views import findings
from p4steer.views.report.layout import layout
from p4steer.views.report.overview import overview_of
from p4steer.views.report.slot_view import view_of
from topologies.model import Topology

# A page with more than this has each slot compressed, and opens only the one that it shows.
_MOST_PLAIN_BYTES = 2_000_000


@dataclass(frozen=True)
class Comparison:
    """A study's tables, by title, and its PNG figures by name.

    Any `findings` come before them.
    """

    tables: Mapping[str, Sequence[Row]] = field(default_factory=dict)
    figures: dict[str, bytes] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)


def render(
    title: str, views: Mapping[str, SlotResult], comparison: Comparison | None = None
) -> str:
    """The `views` are the slots of one run, or with a `comparison`, any plans by their names."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    slots = list(views.values())
    topologies = {id(each.topology): each.topology for each in slots}
    numbers = {key: number for number, key in enumerate(topologies)}
    bodies = [json.dumps(view_of(each), separators=(",", ":")) for each in slots]
    is_large = sum(map(len, bodies)) > _MOST_PLAIN_BYTES and len(bodies) > 1
    data = {
        "networks": [_network(each) for each in topologies.values()],
        "views": [
            {
                "title": name,
                "key": name if comparison else str(each.number),
                "network": numbers[id(each.topology)],
                "headline": findings.headline(each),
                "has_failed": each.row.get("passed") is False,
                "has_trouble": findings.has_trouble(each) or each.row.get("passed") is False,
            }
            | ({"packed": _packed(body)} if is_large else {"plain": body})
            for (name, each), body in zip(views.items(), bodies, strict=True)
        ],
        "overview": overview_of(slots) if len(slots) > 1 and not comparison else None,
    }
    study = comparison or Comparison()
    return environment.get_template("page.html").render(
        title=title,
        data=data,
        summary=[] if comparison else findings.summary(slots),
        verdict="" if comparison else findings.verdict(slots),
        findings=study.findings,
        tables=study.tables,
        figures={name: base64.b64encode(png).decode() for name, png in study.figures.items()},
    )


def _packed(text: str) -> str:
    return base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()


@lru_cache(maxsize=4)
def _network(topology: Topology) -> Document:
    places, _, note = layout(topology)
    return {
        "note": note,
        "controllers": [each.id for each in topology.controllers],
        "kinds": list(dict.fromkeys(each.controller for each in topology.switches)),
        "switches": [
            {
                "id": each.id,
                "controller": each.controller,
                "functions": each.middlebox.functions if each.middlebox else None,
                "place": places[each.id],
            }
            for each in topology.switches
        ],
        "links": [(each.a, each.b) for each in topology.links],
    }
