"""Queue disciplines, which say what a port admits and sends next. This loads no compiled code.

Each file here is one, under its own name. Its three functions are compiled, and get a Queue:

- `admits(queue, address, length, ahead_bytes)` says whether the frame at that address may join.
- `enqueue(queue, address)` puts it among the waiting frames.
- `dequeue(queue)` takes out the frame to send next, and gives its address.

Frames wait only if the switch runs their egress as they leave. Those whose egress has already run
are sent in the order in which they were admitted.
"""

import pkgutil

DISCIPLINES = tuple(each.name for each in pkgutil.iter_modules(__path__))
