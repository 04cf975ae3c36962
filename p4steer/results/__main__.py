"""Prints the manual's list of columns, docs/columns.md."""

from itertools import groupby

from p4steer.results.columns import TABLES, Column


def manual() -> str:
    """A column that an earlier table has with the same meaning is only named."""
    lines = [
        "# Columns",
        "",
        "These are the columns of the [results](results.md), with their units.",
    ]
    known: set[Column] = set()
    for name, table in TABLES.items():
        listed = [e._replace(key=None) for e in table.columns.values() if e.kind is not object]
        lines += ["", f"## {name}", "", f"A row for each {table.subject}."]
        if again := [f"`{each.name}`" for each in listed if each in known or not each.meaning]:
            lines[-1] += f" Besides {', '.join(again)}:"
        lines.append("")
        new = (each for each in listed if each.meaning and each not in known)
        for (unit, meaning), alike in groupby(new, lambda e: (e.unit, e.meaning)):
            names = ", ".join(f"`{each.name}`" for each in alike)
            lines.append(f"- {names}{f' ({unit})' if unit else ''}: {meaning}")
        known.update(listed)
    return "\n".join(lines)


if __name__ == "__main__":
    print(manual())
