"""A table's declaration in BMv2's JSON."""

from data_plane.switch.compiler.layout import Json, Layout, refuse
from data_plane.switch.tables import KeySpec, Match, TableSpec, prefix_mask

# In the JSON the lowest priority wins, and in P4Runtime the highest.
_TOP_PRIORITY = (1 << 31) - 1
_WITH_PRIORITY = {"ternary", "optional", "range"}


def table_spec(table: Json, actions: dict[int, Json], layout: Layout) -> TableSpec:
    if table["type"] != "simple":
        refuse(f"the action profile of table {table['name']}")
    keys: list[KeySpec] = []
    for part in reversed(table["key"]):
        if part["match_type"] not in {"exact", "lpm", *_WITH_PRIORITY}:
            refuse(f"the {part['match_type']} key of table {table['name']}")
        shift = sum(key.bits for key in keys)
        keys.insert(0, KeySpec(part.get("name", ""), layout.field(part["target"]).bits, shift))
    has_priority = any(part["match_type"] in _WITH_PRIORITY for part in table["key"])

    def action_of(entry: Json) -> tuple[int, tuple[int, ...]]:
        return table["action_ids"].index(entry["action_id"]), tuple(
            int(x, 16) for x in entry["action_data"]
        )

    return TableSpec(
        table["name"],
        tuple(keys),
        tuple(actions[number]["name"] for number in table["action_ids"]),
        *action_of(table["default_entry"]),
        table["max_size"],
        tuple(
            (
                _match(keys, each["match_key"], (_TOP_PRIORITY - each["priority"]) * has_priority),
                *action_of(each["action_entry"]),
            )
            for each in table.get("entries") or ()
        ),
    )


def _match(keys: list[KeySpec], parts: list[Json], priority: int) -> Match:
    value, whole_mask, ranges, length = 0, 0, [], 0
    for key, part in zip(keys, parts, strict=True):
        mask = (1 << key.bits) - 1
        if part["match_type"] == "range":
            low, high = (int(part[end], 16) << key.shift for end in ("start", "end"))
            ranges.append((mask << key.shift, low, high))
            continue
        if part["match_type"] == "lpm":
            mask = prefix_mask(key.bits, length := part["prefix_length"])
        elif "mask" in part:
            mask &= int(part["mask"], 16)
        value |= (int(part["key"], 16) & mask) << key.shift
        whole_mask |= mask << key.shift
    return Match(value, whole_mask, priority, tuple(ranges), length)
