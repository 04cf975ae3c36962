"""Queue disciplines, which say what a port admits and sends next. This loads no compiled code.

Each file here is one, under its own name. Its four functions are compiled, and get a Queue:

- `admits(queue, address, length, ahead_bytes)` says whether the frame at that address may join.
- `enqueue(queue, address)` puts it among the waiting frames.
- `ready_ps(queue)` is the earliest time at which it will let one of those go.
- `dequeue(queue, now_ps)` takes out the frame to send next, and gives its address.

Under `drop_tail`, which must come first here, a frame whose egress has already run need not wait
among them: its turn is known as soon as it is admitted.
"""

import pkgutil

DISCIPLINES = tuple(each.name for each in pkgutil.iter_modules(__path__))
