"""Arrival processes, which say when a source sends. This loads no compiled code.

Each file here is one, under its own name, with three functions:

- `next_offset_ps(source)` is compiled. It gives the time of a UDP source's next frame, from the
  start of the `span_ps` in which the source must send its `packets`.
- `next_microflow(source)` is compiled. It gives NEW if that frame opens a microflow, or else how
  many microflows were opened after its own.
- `start_shares(count, phase, draw)` gives the starts of so many TCP transfers, as shares of a slot.

A `phase` from 0 to 1 is the source's own, so that sources need not send at the same instants.
A process may keep what it likes in the source's `memory`, which starts as zeros.
"""

import pkgutil
from importlib import import_module
from random import Random

ARRIVALS = tuple(each.name for each in pkgutil.iter_modules(__path__))
NEW = -1


def start_shares(name: str, count: int, phase: float, draw: Random) -> list[float]:
    """Call that function of the arrival process with this name."""
    return sorted(import_module(f"{__name__}.{name}").start_shares(count, phase, draw))
