"""Congestion controls. Each file here is one, under its own name. This loads no compiled code.

A file has two functions, which are compiled, and get the address of a Connection:

- `on_ack(address, delivered, now_ps)` sees each acknowledgement, and how many segments it newly
  covers. It raises `window` if the connection `may_grow`, which it may not while it recovers.
- `on_loss(address, is_timeout, now_ps)` sets `threshold`: the window to recover to.

They may keep what they like in the connection's `memory`, which starts as zeros.
"""

import pkgutil

CONGESTION_CONTROLS = tuple(each.name for each in pkgutil.iter_modules(__path__))
