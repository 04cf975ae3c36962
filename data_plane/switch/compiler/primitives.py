"""The statements of actions, as Python."""

from collections.abc import Sequence

from data_plane.switch.compiler.expressions import expression
from data_plane.switch.compiler.hashes import calculation
from data_plane.switch.compiler.layout import (
    Header,
    Json,
    Layout,
    Lines,
    Stack,
    cleared,
    indented,
    refuse,
)

DROP_PORT = 511
# What a primitive asks to be done at the end of its control. Each holds a field list's id, or 0.
REQUESTS = ["recirculate", "resubmit", "clone"]


class Primitives:
    """Translates primitives. They use these variables of the function that they end up in.

    `size` is the length as BMv2 tracks it, and `received` the length that counters add. `counters`
    and `registers` hold the cells of each by name. `session` is a requested clone's.
    """

    def __init__(self, program: Json, layout: Layout) -> None:
        self._program, self._layout = program, layout
        self._registers = {each["name"]: each for each in program["register_arrays"]}

    def translate(self, primitive: Json, arguments: Sequence[str] = ()) -> Lines:
        parameters, layout, name = primitive["parameters"], self._layout, primitive["op"]

        def value(index: int) -> str:
            return expression(layout, parameters[index], arguments)

        def header(index: int) -> Header:
            if parameters[index]["type"] != "header":
                refuse(f"{name} on a header at a computed index")
            return layout.headers[parameters[index]["value"]]

        def field_list(index: int) -> str:
            """Without a list the request still stands, under an id that no list has."""
            return f"{value(index)} or -1" if index < len(parameters) else "-1"

        match name:
            case "assign" | "set":
                return self._assign(parameters[0], value(1))
            case "assign_VL":
                target, source = (layout.field(each["value"]) for each in parameters)
                return [f"{target.variable} = {source.variable}; {target.length} = {source.length}"]
            case "add_header":
                added = header(0)
                zeroed = cleared([field.variable for field in added.fields.values()])
                return [f"if not {added.valid}: {added.valid} = 1; size += {added.bytes}; {zeroed}"]
            case "remove_header":
                return [f"if {header(0).valid}: {header(0).valid} = 0; size -= {header(0).bytes}"]
            case "assign_header":
                return _copy(header(0), header(1))
            case "assign_header_stack":
                to, of = (layout.stacks[each["value"]] for each in parameters)
                return [
                    f"{to.next} = {of.next}",
                    *(x for pair in zip(to.headers, of.headers, strict=True) for x in _copy(*pair)),
                ]
            case "push" | "pop":
                count = int(parameters[1]["value"], 16)
                return _shift(
                    layout.stacks[parameters[0]["value"]], count if name == "push" else -count
                )
            case "mark_to_drop":
                return [
                    f"{layout.standard('egress_spec')} = {DROP_PORT}",
                    f"{layout.standard('mcast_grp')} = 0",
                ]
            case "recirculate" | "resubmit":
                return [f"{name} = {field_list(0)}"]
            case "clone_ingress_pkt_to_egress" | "clone_egress_pkt_to_egress":
                return [f"session = {value(0)} & 32767; clone = {field_list(1)}"]
            case "count":
                cells = f"counters[{str(parameters[0]['value'])!r}]"
                return [f"cell = {cells}[{value(1)}]; cell.packets += 1; cell.bytes += received"]
            case "register_read":
                cells, size, _ = self._register(parameters[1])
                read = self._assign(parameters[0], f"{cells}.get({value(2)}, 0)")
                return [f"if {value(2)} < {size}:", *indented(read)]
            case "register_write":
                cells, size, mask = self._register(parameters[0])
                return [f"if {value(1)} < {size}: {cells}[{value(1)}] = {value(2)} & {mask}"]
            case "modify_field_with_hash_based_offset":
                hashing = calculation(self._program, layout, parameters[2]["value"])
                return hashing + self._assign(
                    parameters[0], f"(hashed % ({value(3)} or 1) + {value(1)})"
                )
            case "exit":
                return ["break"]
        refuse(f"the primitive {name}")

    def _register(self, parameter: Json) -> tuple[str, int, int]:
        register = self._registers[parameter["value"]]
        return (
            f"registers[{str(register['name'])!r}]",
            int(register["size"]),
            (1 << register["bitwidth"]) - 1,
        )

    def _assign(self, target: Json, value: str) -> Lines:
        if target["type"] != "field":
            refuse("assigning to a field of a header at a computed index")
        return [self._layout.field(target["value"]).set_to(value)]


def _copy(target: Header, source: Header) -> Lines:
    pairs = zip([target.valid, *target.contents], [source.valid, *source.contents], strict=True)
    return [f"{one} = {other}" for one, other in pairs]


def _shift(stack: Stack, by: int) -> Lines:
    """Move a stack's headers `by` places towards its end. The places left are invalid."""
    headers, lines = stack.headers, []
    for index in reversed(range(len(headers))) if by > 0 else range(len(headers)):
        inside = 0 <= index - by < len(headers)
        lines += (
            _copy(headers[index], headers[index - by])
            if inside
            else [f"{headers[index].valid} = 0"]
        )
    return [*lines, f"{stack.next} = max(0, min({len(headers)}, {stack.next} + {by}))"]
