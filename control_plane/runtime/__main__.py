"""A controller's process: `python -m control_plane.runtime DEPLOYMENT [NUMBER]`.

With a number it is that local controller, and without one the root.
"""

import asyncio
import os
import sys
from pathlib import Path

from pydantic import TypeAdapter

from control_plane.errors import ControlError
from control_plane.runtime.messages import Deployment


async def _run(deployment: Deployment, number: str | None) -> None:
    # Standard input closes when the parent ends, however it ends.
    asyncio.get_running_loop().add_reader(sys.stdin, os._exit, 0)
    if number is None:
        from control_plane.runtime.root import RootController

        await RootController(deployment).run()
    else:
        from control_plane.runtime.local import LocalController

        await LocalController(deployment.topology.controllers[int(number)].id, deployment).run()


def main(path: str, number: str | None = None) -> None:
    try:
        asyncio.run(_run(TypeAdapter(Deployment).validate_json(Path(path).read_bytes()), number))
    except* ControlError as errors:
        print(*errors.exceptions, sep="\n", file=sys.stderr, flush=True)
        os._exit(1)


main(*sys.argv[1:])
