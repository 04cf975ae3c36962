"""The statements of actions, as Python."""

from collections.abc import Sequence

from data_plane.embedded.expressions import expression
from data_plane.embedded.layout import Header, Json, Layout, Lines, refuse

DROP_PORT = 511


class Primitives:
    """Translates primitives. They use these variables of the function that they end up in.

    `size` is the length as BMv2 tracks it, `received` the length that counters add, `again` the
    field list of a requested recirculation, and `counters` the indexed counters' cells by name.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    def translate(self, primitive: Json, arguments: Sequence[str] = ()) -> Lines:
        parameters, layout = primitive["parameters"], self._layout

        def value(index: int) -> str:
            return expression(layout, parameters[index], arguments)

        def header(index: int) -> Header:
            if parameters[index]["type"] != "header":
                refuse(f"{primitive['op']} on a {parameters[index]['type']}")
            return layout.headers[parameters[index]["value"]]

        match primitive["op"]:
            case "assign" | "set":
                return self._assign(parameters[0], value(1))
            case "add_header":
                added = header(0)
                zeroed = " = ".join(field.variable for field in added.fields.values()) or "_"
                return [
                    f"if not {added.valid}: {added.valid} = 1; size += {added.bytes}; {zeroed} = 0"
                ]
            case "remove_header":
                return [f"if {header(0).valid}: {header(0).valid} = 0; size -= {header(0).bytes}"]
            case "assign_header":
                pairs = zip(header(0).fields.values(), header(1).fields.values(), strict=True)
                copies = [f"{target.variable} = {source.variable}" for target, source in pairs]
                return [f"{header(0).valid} = {header(1).valid}", *copies]
            case "mark_to_drop":
                spec, group = layout.standard("egress_spec"), layout.standard("mcast_grp")
                return [f"{spec} = {DROP_PORT}; {group} = 0"]
            case "recirculate":
                return [f"again = {value(0)}"]
            case "count":
                cells = f"counters[{str(parameters[0]['value'])!r}]"
                return [f"cell = {cells}[{value(1)}]; cell.packets += 1; cell.bytes += received"]
            case "exit":
                return ["break"]
        refuse(f"the primitive {primitive['op']}")

    def _assign(self, target: Json, value: str) -> Lines:
        if target["type"] != "field":
            refuse(f"assigning to a {target['type']}")
        if target["value"] == ["standard_metadata", "mcast_grp"] and value != "(0)":
            refuse("multicast")
        field = self._layout.field(target["value"])
        return [f"{field.variable} = {value} & {field.mask}"]
