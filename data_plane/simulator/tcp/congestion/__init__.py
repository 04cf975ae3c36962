"""Congestion controls. Each file here is one, under its own name. This loads no compiled code.

A file has two functions, which are compiled, and get the address of a Connection:

- `on_ack(address, delivered, now_ps)` sees each acknowledgement, and how many segments it newly
  covers. It raises `window` if the connection `may_grow`, which it may not while it recovers.
- `on_loss(address, is_timeout, now_ps)` sets `threshold`: the window to recover to. With
  ECN it is also called for a mark, once a round trip, and the `state` is then REDUCING.

They may keep what they like in the connection's `memory`, which starts as zeros. A file that sets
`COUNTS_MARKS` always has ECN, and `heard_mark` then says if the acknowledged segments were marked.
"""

import pkgutil

CONGESTION_CONTROLS = tuple(each.name for each in pkgutil.iter_modules(__path__))
