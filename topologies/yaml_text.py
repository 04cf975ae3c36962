"""YAML, with every scalar kept as the text that it was written as.

The schema then says what is a number, so a switch called NO or 010 keeps its name.
"""

from pathlib import Path

import yaml

MAX_DEPTH, MAX_VALUES = 20, 3_000_000
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def is_yaml(path: Path) -> bool:
    return path.suffix.casefold() in (".yaml", ".yml")


def parse_yaml(text: str) -> object:
    """Raises ValueError, with the line if there is one."""
    try:
        _check_size(text)
        return _plain(yaml.compose(text, _LOADER))
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        mark = error.problem_mark
        is_tab = mark and "".join(text.split("\n")[mark.line :][:1]).lstrip(" ").startswith("\t")
        cause = "indent with spaces, not tabs" if is_tab else error.problem
        raise ValueError(f"{line}not valid YAML: {cause}") from None
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, text.find(character := chr(error.character))) + 1
        raise ValueError(f"line {number}: not valid YAML: it holds {character!r}") from None


def _check_size(text: str) -> None:
    """Count what aliases would expand to, before anything is built."""
    open_at: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    values = 0
    for event in yaml.parse(text, _LOADER):
        if isinstance(event, yaml.CollectionStartEvent):
            open_at.append((event.anchor, values))
            sizes[event.anchor] = MAX_VALUES  # An alias to it from inside would never end.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = open_at.pop()
            sizes[anchor] = values - start
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        if len(open_at) > MAX_DEPTH or values > MAX_VALUES:
            raise ValueError(f"is nested over {MAX_DEPTH} deep, or has over {MAX_VALUES:,} values")


def _plain(node: yaml.Node | None) -> object:
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item) for item in node.value]
    if not isinstance(node, yaml.MappingNode):
        return None if node is None or node.tag.endswith(":null") else node.value
    merged: dict[object, object] = {}
    own: dict[object, object] = {}
    for key, value in node.value:
        plain = _plain(value)
        if key.tag.endswith(":merge") and isinstance(plain, dict):
            merged |= plain
        elif not isinstance(key.value, str) or key.value in own:
            raise ValueError(
                f"line {key.start_mark.line + 1}: duplicate or compound key {key.value!r:.40}"
            )
        else:
            own[key.value] = plain
    return merged | own
