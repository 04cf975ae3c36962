"""The parser and the deparser, as Python that reads `frame` and keeps its place in `at`."""

from collections.abc import Iterator
from typing import Any

import networkx as nx

from data_plane.switch.compiler.expressions import expression
from data_plane.switch.compiler.hashes import calculation
from data_plane.switch.compiler.layout import Header, Json, Layout, Lines, indented, refuse
from data_plane.switch.compiler.primitives import Primitives

# BMv2 would go round a loop that reads nothing for ever.
_MOST_LOOPS = 10_000


class Parser:
    """The states are laid out so that only a loop jumps back. Each is guarded by its number."""

    def __init__(self, program: Json, layout: Layout) -> None:
        self._layout, self._primitives = layout, Primitives(program, layout)
        self._errors = {name: int(code) for name, code in program["errors"]}
        parser = program["parsers"][0]
        self._states = {state["name"]: state for state in parser["parse_states"]}
        graph: nx.DiGraph[str] = nx.DiGraph()
        graph.add_nodes_from(self._states)
        for name, state in self._states.items():
            graph.add_edges_from(
                (name, t["next_state"]) for t in state["transitions"] if t["next_state"]
            )
        self._order = list(nx.dfs_postorder_nodes(graph, parser["init_state"]))[::-1]
        self._loop = (
            "while True:"
            if nx.is_directed_acyclic_graph(graph)
            else f"for _ in range({_MOST_LOOPS}):"
        )

    def translate(self) -> Lines:
        body = []
        for number, name in enumerate(self._order):
            state = self._states[name]
            steps = [line for step in state["parser_ops"] for line in self._operation(step)]
            body += [f"if state == {number}:", *indented(steps + self._transitions(state, number))]
        return ["at = state = 0", self._loop, *indented([*body, "break"])]

    def _unless(self, condition: str, error: str) -> str:
        variable = self._layout.standard("parser_error")
        return f"if {condition}: {variable} = {self._errors[error]}; break"

    def _need(self, end: str) -> str:
        return self._unless(f"{end} > received", "PacketTooShort")

    def _guards(self, node: Any) -> Iterator[str]:
        """What must hold before an expression looks ahead, or at a stack's last header."""
        if isinstance(node, dict) and node.get("type") == "lookahead":
            yield self._need(f"at + {(int(sum(node['value'])) + 7) // 8}")
        elif isinstance(node, dict) and node.get("type") == "stack_field":
            yield self._unless(
                f"not {self._layout.stacks[node['value'][0]].next}", "StackOutOfBounds"
            )
        elif isinstance(node, dict | list):
            for part in node.values() if isinstance(node, dict) else node:
                yield from self._guards(part)

    def _operation(self, operation: Json) -> Lines:
        parameters, lines = operation["parameters"], list(self._guards(operation))
        match operation["op"]:
            case "extract":
                return self._extract_into(parameters[0])
            case "extract_VL":
                return [
                    *lines,
                    *self._whole_bytes(parameters[1]),
                    *self._extract_into(parameters[0]),
                ]
            case "set":
                return lines + self._primitives.translate(operation)
            case "primitive":
                return lines + self._primitives.translate(parameters[0])
            case "verify":
                holds, code = (expression(self._layout, each) for each in parameters)
                return [
                    *lines,
                    f"if not {holds}: {self._layout.standard('parser_error')} = {code}; break",
                ]
            case "advance":
                skip = [self._need("at + (width >> 3)"), "at += width >> 3"]
                return [*lines, *self._whole_bytes(parameters[0]), *skip]
        refuse(f"the parser operation {operation['op']}")

    def _whole_bytes(self, bits: Json) -> Lines:
        return [
            f"width = {expression(self._layout, bits)}",
            self._unless("width & 7", "ParserInvalidArgument"),
        ]

    def _extract_into(self, target: Json) -> Lines:
        if target["type"] == "regular":
            return self._extract(self._layout.headers[target["value"]])
        if target["type"] != "stack":
            refuse(f"extracting into a {target['type']}")
        stack = self._layout.stacks[target["value"]]
        lines = [self._unless(f"{stack.next} >= {len(stack.headers)}", "StackOutOfBounds")]
        for index, header in enumerate(stack.headers):
            lines += [f"elif {stack.next} == {index}:", *indented(self._extract(header))]
        return [*lines, f"{stack.next} += 1"]

    def _extract(self, header: Header) -> Lines:
        """A variable-length field takes `width` bits."""
        lines = [f"{header.length} = width"] if header.length else []
        lines += [f"end = at + {header.bytes}", self._need("end")]
        if header.length:
            lines.append(self._unless(f"end - at > {header.most_bytes}", "HeaderTooShort"))
        fields = list(header.fields.values())
        is_whole = len(fields) == 1 and not fields[0].is_signed
        return [
            *lines,
            f"{fields[0].variable if is_whole else 'bits'} = from_bytes(frame[at:end])",
            f"at = end; {header.valid} = 1",
            *(field.set_to(f"bits >> {field.shift}") for field in fields if not is_whole),
        ]

    def _transitions(self, state: Json, number: int) -> Lines:
        key = "0"
        for part in state["transition_key"]:
            # BMv2 pads each part of a key to whole bytes.
            bits = self._bits(part)
            value = f"{expression(self._layout, part)} & {(1 << bits) - 1}"
            key = f"({key} << {(bits + 7) // 8 * 8} | {value})"
        start = [*self._guards(state["transition_key"]), f"key = {key}"]
        tests: Lines = []
        for transition in state["transitions"]:
            target = transition["next_state"] and self._order.index(transition["next_state"])
            go = (
                "break"
                if target is None
                else f"state = {target}{'; continue' * (target <= number)}"
            )
            if transition.get("type") == "default" or transition["value"] == "default":
                return [*start, *tests, f"else: {go}"] if tests else [go]
            bits, mask = int(transition["value"], 16), int(transition["mask"] or "-1", 16)
            tests.append(f"{'el' if tests else ''}if key & {mask} == {bits & mask}: {go}")
        return start + tests

    def _bits(self, part: Json) -> int:
        if part["type"] == "lookahead":
            return int(part["value"][1])
        if part["type"] == "stack_field":
            return self._layout.stacks[part["value"][0]].headers[0].fields[part["value"][1]].bits
        if part["type"] != "field":
            refuse(f"selecting on a {part['type']}")
        return self._layout.field(part["value"]).bits


def translate_checksums(program: Json, layout: Layout, purpose: str) -> Lines:
    """`purpose` is "verify", after the parser, or "update", before the deparser."""
    lines = []
    for checksum in (each for each in program["checksums"] if each[purpose]):
        target, condition = layout.field(checksum["target"]), checksum.get("if_cond")
        holds = expression(layout, condition) if condition else "True"
        use = target.set_to("hashed")
        if purpose == "verify":
            holds += f" and {layout.headers[checksum['target'][0]].valid}"
            use = f"if hashed != {target.variable}: {layout.standard('checksum_error')} = 1"
        lines += [
            f"if {holds}:",
            *indented([*calculation(program, layout, checksum["calculation"]), use]),
        ]
    return lines


def translate_deparser(program: Json, layout: Layout) -> Lines:
    """Python that replaces `frame` with the valid headers and what the parser left."""
    deparser = program["deparsers"][0]
    if deparser.get("primitives"):
        refuse("statements in the deparser")
    lines = [*translate_checksums(program, layout, "update"), "head = b''"]
    for name in deparser["order"]:
        header = layout.headers[name]
        parts = (
            f"{f.unsigned} << {f.shift}".removesuffix(" << (0)") for f in header.fields.values()
        )
        lines.append(
            f"if {header.valid}: head += ({' | '.join(parts) or 0}).to_bytes({header.bytes})"
        )
    return [*lines, "frame = head + frame[at:]"]
