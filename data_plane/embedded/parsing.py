"""The parser and the deparser, as Python that reads `frame` and keeps its place in `at`."""

import networkx as nx

from data_plane.embedded.expressions import expression
from data_plane.embedded.layout import Header, Json, Layout, Lines, indented, refuse
from data_plane.embedded.primitives import Primitives


class Parser:
    """The states run in topological order, so each is guarded once and none is jumped back to."""

    def __init__(self, program: Json, layout: Layout) -> None:
        self._layout, self._primitives = layout, Primitives(layout)
        self._errors = {name: int(code) for name, code in program["errors"]}
        parser = program["parsers"][0]
        self._states = {state["name"]: state for state in parser["parse_states"]}
        graph: nx.DiGraph[str] = nx.DiGraph()
        graph.add_node(parser["init_state"])
        for name, state in self._states.items():
            graph.add_edges_from(
                (name, t["next_state"]) for t in state["transitions"] if t["next_state"]
            )
        graph = graph.subgraph({parser["init_state"], *nx.descendants(graph, parser["init_state"])})
        if not nx.is_directed_acyclic_graph(graph):
            refuse("a loop in the parser")
        self._order = list(nx.lexicographical_topological_sort(graph))

    def translate(self) -> Lines:
        body = ["state = 0"]
        for number, name in enumerate(self._order):
            state = self._states[name]
            steps = [line for step in state["parser_ops"] for line in self._operation(step)]
            body += [f"if state == {number}:", *indented(steps + self._transitions(state))]
        return ["at = 0", "while True:", *indented([*body, "break"])]

    def _fail(self, code: object) -> str:
        return f"{self._layout.standard('parser_error')} = {code}; break"

    def _need(self, end: str) -> str:
        return f"if {end} > received: {self._fail(self._errors['PacketTooShort'])}"

    def _operation(self, operation: Json) -> Lines:
        parameters = operation["parameters"]
        match operation["op"]:
            case "extract":
                if parameters[0]["type"] != "regular":
                    refuse(f"extracting into a {parameters[0]['type']}")
                return self._extract(self._layout.headers[parameters[0]["value"]])
            case "set":
                return self._primitives.translate(operation)
            case "primitive":
                return self._primitives.translate(parameters[0])
            case "verify":
                holds, code = (expression(self._layout, each) for each in parameters)
                return [f"if not {holds}: {self._fail(code)}"]
            case "advance":
                return [
                    f"bits = {expression(self._layout, parameters[0])}",
                    f"if bits & 7: {self._fail(self._errors['ParserInvalidArgument'])}",
                    self._need("at + (bits >> 3)"),
                    "at += bits >> 3",
                ]
        refuse(f"the parser operation {operation['op']}")

    def _extract(self, header: Header) -> Lines:
        fields = list(header.fields.values())
        whole = fields[0].variable if len(fields) == 1 else "bits"
        return [
            f"end = at + {header.bytes}",
            self._need("end"),
            f"{whole} = from_bytes(frame[at:end]); at = end; {header.valid} = 1",
            *(f"{f.variable} = bits >> {f.shift} & {f.mask}" for f in fields if whole == "bits"),
        ]

    def _transitions(self, state: Json) -> Lines:
        key = "0"
        for part in state["transition_key"]:
            if part["type"] != "field":
                refuse(f"selecting on a {part['type']}")
            field = self._layout.field(part["value"])
            # BMv2 pads each part of a key to whole bytes.
            key = f"({key} << {(field.bits + 7) // 8 * 8} | {field.variable})"
        lines = [f"key = {key}"]
        for transition in state["transitions"]:
            target = transition["next_state"]
            go = f"state = {self._order.index(target)}" if target else "break"
            if transition.get("type") == "parse_vset":
                refuse("a parser value set")
            if transition.get("type") == "default" or transition["value"] == "default":
                return [*lines, f"else: {go}"] if len(lines) > 1 else [go]
            value, mask = int(transition["value"], 16), int(transition["mask"] or "-1", 16)
            lines.append(f"{'el' if len(lines) > 1 else ''}if key & {mask} == {value & mask}: {go}")
        return lines


def translate_deparser(program: Json, layout: Layout) -> Lines:
    """Python that replaces `frame` with the valid headers and what the parser left."""
    deparser = program["deparsers"][0]
    if deparser.get("primitives"):
        refuse("statements in the deparser")
    lines = ["head = b''"]
    for name in deparser["order"]:
        header = layout.headers[name]
        bits = " | ".join(f"{f.variable} << {f.shift}" for f in header.fields.values()) or "0"
        lines.append(f"if {header.valid}: head += ({bits}).to_bytes({header.bytes})")
    return [*lines, "frame = head + frame[at:]"]
