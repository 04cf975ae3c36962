"""The ingress and egress controls, as Python."""

from collections.abc import Sequence

import networkx as nx

from data_plane.switch.compiler.expressions import expression
from data_plane.switch.compiler.layout import Json, Layout, Lines, indented
from data_plane.switch.compiler.primitives import Primitives
from data_plane.switch.compiler.table_specs import table_spec
from data_plane.switch.tables import TableSpec

_END = ""


class Control:
    """Turns a control's graph of tables and conditions back into nested `if` statements.

    The branches of a node meet again at its immediate post-dominator. Each table that has state is
    appended to `tables`, and the generated code knows the nth as `table<n>`.
    """

    def __init__(self, program: Json, name: str, layout: Layout, tables: list[TableSpec]) -> None:
        pipeline = next(each for each in program["pipelines"] if each["name"] == name)
        self._layout, self._primitives = layout, Primitives(program, layout)
        self._actions = {action["id"]: action for action in program["actions"]}
        self._tables = {table["name"]: table for table in pipeline["tables"]}
        self._conditions = {each["name"]: each for each in pipeline["conditionals"]}
        self._first = pipeline["init_table"] or _END
        self._number: dict[str, int] = {}
        backwards: nx.DiGraph[str] = nx.DiGraph()
        backwards.add_node(_END)
        for node, table in self._tables.items():
            backwards.add_edges_from((each or _END, node) for each in table["next_tables"].values())
            # The compiler wraps plain statements in tables that nobody can write to.
            if table["key"] or not table["default_entry"]["action_entry_const"]:
                self._number[node] = len(tables)
                tables.append(table_spec(table, self._actions, layout))
        for node, each in self._conditions.items():
            backwards.add_edges_from(
                (each[way] or _END, node) for way in ("true_next", "false_next")
            )
        self._join = nx.immediate_dominators(backwards, _END)

    def translate(self) -> Lines:
        """The loop runs once, and is there for `exit` to break out of."""
        return ["while True:", *indented([*self._run(self._first, _END), "break"])]

    def _run(self, node: str | None, stop: str) -> Lines:
        lines: Lines = []
        while node and node != stop:
            join = self._join[node]
            if node in self._conditions:
                each = self._conditions[node]
                condition = expression(self._layout, each["expression"])
                lines += self._branch(condition, each["true_next"], each["false_next"], join)
            else:
                lines += self._apply(self._tables[node], join)
            node = join
        return lines

    def _branch(self, condition: str, then: str | None, otherwise: str | None, join: str) -> Lines:
        lines = [f"if {condition}:", *indented(self._run(then, join))]
        if rest := self._run(otherwise, join):
            lines += ["else:", *indented(rest)]
        return lines

    def _apply(self, table: Json, join: str) -> Lines:
        following, default = table["next_tables"], table["default_entry"]
        if table["name"] not in self._number:
            action = self._actions[default["action_id"]]
            data = [str(int(each, 16)) for each in default["action_data"]]
            after = following.get("__MISS__", following.get(action["name"]))
            return self._action(action, data) + self._run(after, join)
        name = f"table{self._number[table['name']]}"
        on_hit = ["entry.packets += 1; entry.bytes += received"] if table["with_counters"] else []
        if table["support_timeout"]:
            on_hit.append("entry.last_hit = monotonic()")
        lines = [
            f"entry = {name}.find({self._key(table)}); hit = entry is not None",
            "if hit:",
            *indented(on_hit),
            f"else: entry = {name}.default",
            "action = entry.action; data = entry.data",
        ]
        for index, number in enumerate(table["action_ids"]):
            action = self._actions[number]
            body = self._action(action, [f"data[{n}]" for n in range(len(action["runtime_data"]))])
            if "__HIT__" not in following:
                body += self._run(following[action["name"]], join)
            lines += [f"{'el' if index else ''}if action == {index}:", *indented(body)]
        if "__HIT__" in following:
            lines += self._branch("hit", following["__HIT__"], following["__MISS__"], join)
        return lines

    def _action(self, action: Json, arguments: Sequence[str]) -> Lines:
        return self._statements(action["primitives"], 0, len(action["primitives"]), arguments)

    def _statements(self, code: list[Json], at: int, end: int, arguments: Sequence[str]) -> Lines:
        """The compiler writes an `if` inside an action as forward jumps."""
        lines: Lines = []
        while at < end:
            if code[at]["op"] != "_jump_if_zero":
                lines += self._primitives.translate(code[at], arguments)
                at += 1
                continue
            condition, target = code[at]["parameters"]
            then_end = otherwise = after = int(target["value"], 16)
            if code[otherwise - 1]["op"] == "_jump":
                then_end, after = (
                    otherwise - 1,
                    int(code[otherwise - 1]["parameters"][0]["value"], 16),
                )
            lines += [
                f"if {expression(self._layout, condition, arguments)}:",
                *indented(self._statements(code, at + 1, then_end, arguments)),
                "else:",
                *indented(self._statements(code, otherwise, after, arguments)),
            ]
            at = after
        return lines

    def _key(self, table: Json) -> str:
        """All of a table's key fields as one integer, the first field highest."""
        key = "0"
        for part in table["key"]:
            expression(self._layout, {"type": "field", "value": part["target"]})  # Or refuse it.
            value = self._layout.field(part["target"]).unsigned
            if part["mask"]:
                value += f" & {int(part['mask'], 16)}"
            bits = self._layout.field(part["target"]).bits
            key = value if key == "0" else f"({key}) << {bits} | {value}"
        return key
