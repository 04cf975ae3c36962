"""A controller's process: `python -m control_plane.controllers DEPLOYMENT RANK`."""

import asyncio
import os
import sys
from pathlib import Path

from pydantic import TypeAdapter

from control_plane.controllers.messages import Deployment
from control_plane.controllers.node import Node
from control_plane.controllers.transport import Transport
from control_plane.errors import ControlError


async def _run(deployment: Deployment, rank: int) -> None:
    # Standard input closes when the parent ends, however it ends.
    asyncio.get_running_loop().add_reader(sys.stdin, os._exit, 0)
    await Node(list(deployment.controller_addresses)[rank], deployment, Transport()).run()


def main() -> None:
    path, rank = sys.argv[1:]
    try:
        asyncio.run(_run(TypeAdapter(Deployment).validate_json(Path(path).read_bytes()), int(rank)))
    except* ControlError as errors:
        first: BaseException = errors
        while isinstance(first, ExceptionGroup):
            first = first.exceptions[0]
        print(first, file=sys.stderr, flush=True)
        os._exit(1)


if __name__ == "__main__":
    main()
