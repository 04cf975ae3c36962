"""The parser and the deparser. They alone move along the frame, and check every step."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.builder import Ir, Value, constant
from data_plane.switch.compiler.errors import refuse, within
from data_plane.switch.compiler.expressions import Expressions
from data_plane.switch.compiler.layout import Header, Json
from data_plane.switch.compiler.primitives import Primitives

_LONGEST_BITS = 1 << 40


class Parser:
    """Reads from the `payload` offset on, and leaves that after the last header."""

    def __init__(self, primitives: Primitives) -> None:
        self._primitives, self._headers = primitives, primitives.headers
        self._code, self._layout = primitives.code, primitives.layout
        self._expressions = Expressions(self._headers, look_ahead=self._look_ahead)
        self._errors = {name: int(code) for name, code in self._layout.program["errors"]}
        self._error, self._done = self._code.variable(32), self._code.new_block()

    def write(self) -> None:
        code, parser = self._code, self._layout.program["parsers"][0]
        states = {state["name"]: state for state in parser["parse_states"]}
        blocks = {name: code.new_block() for name in states} | {None: self._done}
        # Every loop has a step back in any order of the states, so only such steps are counted.
        place = {
            name: number for number, name in enumerate(_in_order(states, parser["init_state"]))
        }
        loops = code.variable(32)
        code.set(self._error, self._errors["NoError"])
        code.branch(blocks[parser["init_state"]])
        for name in place:
            code.position_at_end(blocks[name])
            with within("parser state", states[name]):
                for operation in states[name]["parser_ops"]:
                    self._operation(operation)
                key = self._key(states[name]["transition_key"])
                for transition in states[name]["transitions"]:
                    with code.if_then(self._matches(key, transition)):
                        if place.get(transition["next_state"], len(place)) <= place[name]:
                            code.set(loops, code.plus(code.get(loops), 1))
                            is_endless = code.test(code.get(loops), ">", abi.MAX_PARSER_LOOPS)
                            code.leave_if(is_endless, abi.ENDLESS_PARSER)
                        code.go(blocks[transition["next_state"]])
            code.branch(self._done)
        code.position_at_end(self._done)
        is_wrong = reduce(
            code.or_, map(self._is_wrong, _checksums(self._primitives, "verify")), constant(0, 1)
        )
        self._headers.set_standard(parser_error=code.get(self._error), checksum_error=is_wrong)

    def _is_wrong(self, checksum: Json) -> Ir:
        code, headers, is_wrong = self._code, self._headers, self._code.variable(1)
        header, name = self._layout.headers[checksum["target"][0]], checksum["target"][1]
        with code.if_then(
            code.and_(headers.is_valid(header), _applies(self._primitives, checksum))
        ):
            found = self._primitives.hash(checksum["calculation"])
            code.set(is_wrong, code.test(found, "!=", headers.read(header, name)))
        return code.get(is_wrong)

    def _fail_if(self, condition: Ir, error: Ir) -> None:
        with self._code.if_then(condition, likely=False):
            self._code.set(self._error, self._errors[error] if isinstance(error, str) else error)
            self._code.go(self._done)

    def _next_bytes(self, count: Ir) -> Ir:
        """Their address, if the frame has that many more."""
        code, at = self._code, self._code.get(self._primitives.payload)
        left = code.sub(code.get(self._primitives.end), at)
        self._fail_if(code.test(left, "<", count), "PacketTooShort")
        return code.at(code.packet, at)

    def _advance(self, count: Ir) -> None:
        payload = self._primitives.payload
        self._code.set(payload, self._code.plus(self._code.get(payload), count))

    def _look_ahead(self, offset: int, bits: int) -> Value:
        code, first, end = self._code, offset // 8, (offset + bits + 7) // 8
        if not bits:
            return Value.exactly(0)
        number = code.byte_swapped(code.read(self._next_bytes(end), first, 8 * (end - first)))
        return Value.of(code.resized(code.shifted(number, offset + bits - 8 * end), bits))

    def _guard(self, node: Any) -> None:
        """An empty stack has no last element."""
        if isinstance(node, dict) and node.get("type") in ("stack_field", "union_stack_field"):
            count = self._headers.get(self._layout.stacks[node["value"][0]].next)
            self._fail_if(self._code.test(count, "==", 0), "StackOutOfBounds")
        elif isinstance(node, dict | list):
            for part in node.values() if isinstance(node, dict) else node:
                self._guard(part)

    def _operation(self, operation: Json) -> None:
        parameters, expressions = operation["parameters"], self._expressions
        self._guard(parameters)
        match operation["op"]:
            case "extract":
                self._extract_into(parameters[0], constant(0))
            case "extract_VL":
                self._extract_into(parameters[0], self._whole_bytes(parameters[1]))
            case "set":
                self._primitives.statement(operation, expressions)
            case "primitive":
                self._primitives.statement(parameters[0], expressions)
            case "verify":
                fails = self._code.not_(expressions.truth(parameters[0]))
                self._fail_if(fails, expressions.bits(parameters[1], 32))
            case "advance":
                self._next_bytes(count := self._whole_bytes(parameters[0]))
                self._advance(count)
            case other:
                refuse(f"the parser operation {other}")

    def _whole_bytes(self, node: Json) -> Ir:
        code, expressions = self._code, self._expressions
        bits = code.resized(expressions.clamped(expressions.value(node), 0, _LONGEST_BITS), 64)
        self._fail_if(code.test(code.masked(bits, 7), "!=", 0), "ParserInvalidArgument")
        return code.shifted(bits, -3)

    def _extract_into(self, target: Json, extra: Ir) -> None:
        code, headers = self._code, self._headers
        if target["type"] == "regular":
            self._extract(self._layout.headers[target["value"]], extra)
            return
        if target["type"] not in ("stack", "union_stack"):
            refuse(f"extracting into a {target['type']}")
        is_plain = target["type"] == "stack"
        stack = self._layout.stacks[target["value"] if is_plain else target["value"][0]]
        member = 0 if is_plain else stack.members.index(target["value"][1])
        index = headers.get(stack.next)
        self._fail_if(code.test(index, ">=", len(stack.elements)), "StackOutOfBounds")
        headers.with_element(
            stack, Value.of(index), lambda n: self._extract(stack.elements[n][member], extra)
        )
        headers.set(stack.next, code.plus(index, 1))

    def _extract(self, header: Header, extra: Ir) -> None:
        """A variable-length field takes `extra` bytes."""
        size = self._code.plus(extra if header.length else constant(0), header.bytes)
        wire = self._next_bytes(size)
        if header.length:
            self._fail_if(self._code.test(extra, ">", header.room), "HeaderTooShort")
            self._headers.set(header.length, extra)
        self._headers.extract(header, wire)
        self._advance(size)

    def _key(self, parts: list[Json]) -> Ir:
        """BMv2 pads each part to whole bytes."""
        code, key = self._code, constant(0, 8)
        self._guard(parts)
        for bits in (self._expressions.value(part).ir for part in parts):
            padded = bits.type.width + -bits.type.width % 8
            key = code.shifted(code.resized(key, key.type.width + padded), padded)
            key = code.or_(key, code.resized(bits, key.type.width))
        return key

    def _matches(self, key: Ir, transition: Json) -> Ir:
        if transition.get("type") == "default" or transition["value"] == "default":
            return constant(1, 1)
        if transition.get("type") == "parse_vset":
            return constant(0, 1)  # BMv2's P4Runtime server cannot fill a value set, nor can ours.
        mask = int(transition["mask"] or "-1", 16)
        return self._code.test(
            self._code.masked(key, mask), "==", int(transition["value"], 16) & mask
        )


def _in_order(states: dict[str, Json], first: str) -> list[str]:
    """The states that can be reached, so that only a loop leads back to an earlier one."""
    import networkx as nx  # Slow to import, and not needed once the program is in the cache.

    graph: nx.DiGraph[str] = nx.DiGraph()
    graph.add_nodes_from(states)
    for name, state in states.items():
        graph.add_edges_from(
            (name, t["next_state"]) for t in state["transitions"] if t["next_state"] is not None
        )
    return list(nx.dfs_postorder_nodes(graph, states[first]["name"]))[::-1]


def _checksums(primitives: Primitives, purpose: str) -> list[Json]:
    """An older p4c does not say whether to verify or to update one, and BMv2 then does both."""
    return [each for each in primitives.layout.program["checksums"] if each.get(purpose, True)]


def _applies(primitives: Primitives, checksum: Json) -> Ir:
    condition = checksum.get("if_cond")
    return Expressions(primitives.headers).truth(condition) if condition else constant(1, 1)


def deparse(primitives: Primitives) -> Ir:
    """Write the valid headers just before the payload, and give the frame's new start."""
    code, headers, layout = primitives.code, primitives.headers, primitives.layout
    deparser = layout.program["deparsers"][0]
    for checksum in _checksums(primitives, "update"):
        with code.if_then(_applies(primitives, checksum)):
            header, name = checksum["target"]
            headers.write(layout.headers[header], name, primitives.hash(checksum["calculation"]))
    for statement in deparser.get("primitives") or ():
        primitives.statement(statement, Expressions(headers))
    order = [layout.headers[name] for name in deparser["order"]]
    start, floor, overgrown = code.variable(64), code.of_packet("floor"), code.new_block()

    def emit(some: Sequence[Header]) -> None:
        """Last first. One test passes over a whole run of invalid headers."""
        with code.if_then(headers.any_valid(some)):
            if len(some) > 1:
                emit(some[len(some) // 2 :])
                emit(some[: len(some) // 2])
            elif some:
                code.set(start, code.sub(code.get(start), headers.size(some[0])))
                with code.if_then(code.icmp_signed("<", code.get(start), floor), likely=False):
                    code.go(overgrown)
                headers.emit(some[0], code.at(code.packet, code.get(start)))

    code.set(start, code.get(primitives.payload))
    emit(order)
    with code.goto_block(overgrown):
        sizes = (code.select(headers.is_valid(h), headers.size(h), constant(0)) for h in order)
        lowest = reduce(code.sub, sizes, code.get(primitives.payload))
        code.set_packet(growth=code.plus(code.sub(floor, lowest), abi.HEADROOM_BYTES))
        code.ret(constant(abi.OVERGROWN, 32))
    return code.get(start)
