"""BMv2 JSON expressions as Python expressions. Both compute on unbounded integers."""

from collections.abc import Sequence

from data_plane.switch.compiler.layout import Json, Layout, Stack, refuse

_INFIX = {"+", "-", "*", "<<", ">>", "&", "|", "^", "==", "!=", "<", "<=", ">", ">=", "and", "or"}
_PREFIX = {"not": "(not {})", "~": "(~{})", "d2b": "({} != 0)", "b2d": "(1 if {} else 0)"}
# These would read 0 here, and the time or a queue's state on BMv2.
_UNKEPT_METADATA = {
    "enq_timestamp",
    "enq_qdepth",
    "deq_timedelta",
    "deq_qdepth",
    "ingress_global_timestamp",
    "egress_global_timestamp",
}


def expression(layout: Layout, node: Json, arguments: Sequence[str] = ()) -> str:
    """Python for `node`; `arguments` are Python for the running action's parameters."""
    value = node["value"]
    match node["type"]:
        case "field":
            if value[0] == "standard_metadata" and value[1] in _UNKEPT_METADATA:
                refuse(f"standard_metadata.{value[1]}")
            return layout.field(value).variable
        case "hexstr":
            return f"({int(value, 16)})"
        case "bool":
            return str(bool(value))
        case "lookahead":
            offset, bits = map(int, value)
            end = (offset + bits + 7) // 8
            shift, mask = 8 * end - offset - bits, (1 << bits) - 1
            return f"(from_bytes(frame[at:at + {end}]) >> {shift} & {mask})"
        case "stack_field":
            stack = layout.stacks[value[0]]
            return _element(stack, value[1], f"{stack.next} - 1")
        case "runtime_data" | "local":
            return arguments[int(value)]
        case "expression":
            if "op" in value:
                return _operation(layout, value, arguments)
            return expression(layout, value, arguments)
    refuse(f"the operand {node['type']}")


def _operation(layout: Layout, node: Json, arguments: Sequence[str]) -> str:
    def operand(key: str) -> str:
        return expression(layout, node[key], arguments)

    operator = node["op"]
    if operator in _INFIX:
        return f"({operand('left')} {operator} {operand('right')})"
    if operator in _PREFIX:
        return _PREFIX[operator].format(operand("right"))
    if operator == "?":
        return f"({operand('left')} if {operand('cond')} else {operand('right')})"
    if operator in ("size_stack", "last_stack_index"):
        return f"({layout.stacks[node['right']['value']].next} - {int(operator != 'size_stack')})"
    if operator == "two_comp_mod":
        half = f"(1 << {operand('right')} - 1)"
        return f"(({operand('left')} + {half}) % (2 * {half}) - {half})"
    if operator == "sat_cast":
        half = f"(1 << {operand('right')} - 1)"
        return f"max(-{half}, min({operand('left')}, {half} - 1))"
    if operator == "access_field":
        refuse("a header at a computed index")
    if operator == "usat_cast":
        return f"max(0, min({operand('left')}, (1 << {operand('right')}) - 1))"
    refuse(f"the operator {operator}")


def _element(stack: Stack, field: str, index: str) -> str:
    return f"({''.join(f'{header.fields[field].variable}, ' for header in stack.headers)})[{index}]"
