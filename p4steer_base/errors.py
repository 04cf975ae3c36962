"""The error that a user can fix: bad input or a missing requirement."""

import logging
from collections import Counter
from collections.abc import Iterable
from difflib import get_close_matches

_MOST_PROBLEMS_SHOWN = 200
_MOST_NAMES_LISTED = 10
_LONGEST_NAME_SHOWN = 120


class InputError(Exception):
    """Every problem found, each naming its place and its cause. The command exits with 2."""

    def __init__(self, *problems: str) -> None:
        self.problems = problems
        lines = list(problems[:_MOST_PROBLEMS_SHOWN])
        if len(problems) > len(lines):
            lines.append(f"and {len(problems) - len(lines)} more problems")
        super().__init__("\n".join(lines))


def warn(message: str) -> None:
    """Tell the user of something that was assumed or left out. By default it goes to stderr."""
    logging.getLogger("p4steer").warning("warning: %s", message)


def warn_only_once() -> None:
    """For a command and its workers, which may come upon one thing in each of many plans."""
    seen = Counter[str]()

    def is_new(record: logging.LogRecord) -> bool:
        seen[message := record.getMessage()] += 1
        return seen[message] == 1

    logging.getLogger("p4steer").addFilter(is_new)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a slip for."""
    folded = {candidate.casefold(): candidate for candidate in known}
    matches = get_close_matches(name.casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is not a known `kind`, and offer the nearest valid name."""
    names = list(known)
    name = _shortened(name)
    message = f"unknown {kind} {name!r}"
    if len(alike := [each for each in names if each.casefold() == name.casefold()]) > 1:
        return f"{message}; it could be {alike[0]!r} or {alike[1]!r}"
    if meant := nearest(name, names):
        return f"{message}; did you mean {_shortened(meant)!r}?"
    if 0 < len(names) <= _MOST_NAMES_LISTED:
        return f"{message}; choose from {', '.join(map(_shortened, names))}"
    return message


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME_SHOWN else name[:_LONGEST_NAME_SHOWN] + "..."
