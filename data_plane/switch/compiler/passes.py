"""simple_switch's order of work for one frame and its copies, as the body of a Python function."""

import json

from data_plane.switch.compiler.controls import Control
from data_plane.switch.compiler.layout import Json, Layout, Lines, cleared, indented
from data_plane.switch.compiler.parsing import Parser, translate_checksums, translate_deparser
from data_plane.switch.compiler.primitives import DROP_PORT, REQUESTS
from data_plane.switch.tables import TableSpec

HEADROOM_BYTES = 512
# BMv2 would recirculate for ever, but here that would stop every other switch of the process.
MAX_PASSES = 1000
# v1model's instance types.
_INGRESS_CLONE, _EGRESS_CLONE, _RECIRCULATED, _REPLICATED, _RESUBMITTED = 1, 2, 4, 5, 6
# Where a copy that waits in `todo` goes on: at the parser, as one kind of clone, or in egress.
_PARSE, _EGRESS = 0, 3


class Passes:
    """All state is in local variables. A copy of a frame is a tuple of them all, in `todo`."""

    def __init__(self, program: Json, tables: list[TableSpec]) -> None:
        self._program, self._tables, self._layout = program, tables, Layout(program)
        layout = self._layout
        self._variables = [
            v for header in layout.headers.values() for v in header.contents
        ] + layout.parsed
        names = ["frame", "at", "size", "received", "port", "in_port", "session", *REQUESTS]
        self._everything = f"({', '.join([*names, *dict.fromkeys(self._variables)])})"
        self._metadata = f"({', '.join(layout.metadata)},)"
        # Most programs make no copies, and then pay nothing for the possibility.
        used = json.dumps([program["actions"], program["parsers"]])
        self._clones, self._multicasts = '"clone_' in used, '"mcast_grp"' in used

    def translate(self) -> Lines:
        layout = self._layout
        one_pass = [f"if stage < {_EGRESS_CLONE}:", *indented(self._ingress()), *self._egress()]
        following = ["if not todo: break", f"stage, {self._everything} = todo.pop()"]
        body = [
            cleared([*self._variables, "stage", "session", *REQUESTS]),
            " = ".join(
                [*(header.valid for header in layout.headers.values() if header.is_metadata), "1"]
            ),
            f"{layout.standard('ingress_port')} = in_port = port",
            f"longest = len(frame) + {HEADROOM_BYTES}",
            "out = []; todo = []",
            # In a pass, `continue` sends the frame round again, and `break` is done with it.
            f"passes = iter(range({MAX_PASSES}))",
            "while True:",
            *indented(["for _ in passes:", *indented(one_pass), *following]),
            "return out",
        ]
        return ["def process(frame, port):", *indented(body)]

    def _ingress(self) -> Lines:
        layout, standard = self._layout, self._layout.standard
        lines = []
        if self._clones:
            lines += [
                f"if stage == {_INGRESS_CLONE}:",
                f" carried = {self._metadata}; {cleared(layout.metadata)}",
                f" {standard('ingress_port')} = in_port",
            ]
        lines += [
            cleared(layout.parsed),
            f"size = received = {standard('packet_length')} = len(frame)",
            *Parser(self._program, layout).translate(),
            *translate_checksums(self._program, layout, "verify"),
        ]
        if self._clones:
            lines += [
                f"if stage == {_INGRESS_CLONE}:",
                *indented([f"{self._metadata} = carried", *self._clone(_INGRESS_CLONE)]),
            ]
        lines += Control(self._program, "ingress", layout, self._tables).translate()
        lines += self._ask_for_clone(_INGRESS_CLONE)
        lines += ["if resubmit:", *indented([*self._keep("resubmit", _RESUBMITTED), "continue"])]
        if self._multicasts:
            replicas = self._replicate(f"groups.get({standard('mcast_grp')}, ())")
            lines += [
                f"if {standard('mcast_grp')}:",
                *indented([f"{standard('instance_type')} = {_REPLICATED}", *replicas]),
            ]
        return [
            *lines,
            f"port = {standard('egress_spec')}; {standard('instance_type')} = 0",
            f"if port == {DROP_PORT}: break",
        ]

    def _egress(self) -> Lines:
        layout, standard = self._layout, self._layout.standard
        return [
            *(
                [f"elif stage == {_EGRESS_CLONE}:", *indented(self._clone(_EGRESS_CLONE))]
                if self._clones
                else []
            ),
            f"{standard('egress_port')} = port; {standard('egress_spec')} = 0",
            f"{standard('packet_length')} = size",
            *Control(self._program, "egress", layout, self._tables).translate(),
            *self._ask_for_clone(_EGRESS_CLONE),
            f"if {standard('egress_spec')} == {DROP_PORT}: break",
            *translate_deparser(self._program, layout),
            "if len(frame) > longest:",
            f" raise Overgrown(len(frame) - longest + {HEADROOM_BYTES})",
            "if not recirculate: out.append((port, frame)); break",
            *self._keep("recirculate", _RECIRCULATED),
            f"stage = {_PARSE}",
        ]

    def _ask_for_clone(self, kind: int) -> Lines:
        return (
            [f"if clone: todo.append(({kind}, {self._everything})); clone = 0"]
            if self._clones
            else []
        )

    def _clone(self, kind: int) -> Lines:
        return [*self._keep("clone", kind), *self._replicate("sessions.get(session, ())")]

    def _replicate(self, replicas: str) -> Lines:
        instance = self._layout.standard("egress_rid")
        return [
            cleared(REQUESTS),
            f"for port, {instance} in {replicas}: todo.append(({_EGRESS}, {self._everything}))",
            "break",
        ]

    def _keep(self, request: str, instance_type: int) -> Lines:
        """Clear the metadata but for the request's field list."""
        layout, lines = self._layout, ["if False: pass"]
        for field_list in self._program["field_lists"]:
            kept = "".join(
                f"{layout.field(each['value']).variable}, " for each in field_list["elements"]
            )
            lines.append(
                f"elif {request} == {int(field_list['id'])}: kept = ({kept}); "
                f"{cleared(layout.metadata)}; ({kept}) = kept"
            )
        return [
            *lines,
            f"else: {cleared(layout.metadata)}",
            f"{layout.standard('instance_type')} = {instance_type}; {cleared(REQUESTS)}",
        ]
