"""The process that holds a network. network.py starts it and talks to it."""

import asyncio
import importlib
import json
import os
import pickle
import shutil
import socket
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from data_plane.emulation.fabric import Blueprint, Links, Switches
from data_plane.errors import SwitchFailed
from topologies.wiring import Wiring

_CHECK_S = 0.2
_LONGEST_COMMAND_BYTES = 4096


async def _emulate(blueprint: Blueprint, control: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(lambda _, context: _fail_if_switch(context.get("exception")))
    wiring = Wiring(blueprint.topology)
    links, switches = await importlib.import_module(blueprint.fabric).open_fabric(blueprint, wiring)
    for host in wiring.terminals:
        with links.host_sockets[host.id] as port:
            socket.send_fds(control, [b"."], [port.fileno()])
    loop.add_reader(control, _obey, links, switches, control)
    while True:
        await asyncio.sleep(_CHECK_S)
        loop.call_soon(switches.check)


def _obey(links: Links, switches: Switches, control: socket.socket) -> None:
    """A command is a JSON list: a method's name, and its arguments. A dot says that it is done."""
    if not (command := control.recv(_LONGEST_COMMAND_BYTES)):
        asyncio.get_running_loop().remove_reader(control)
        return
    name, *arguments = json.loads(command)
    if name == "restart":
        restarting = asyncio.create_task(switches.restart(*arguments))
        restarting.add_done_callback(lambda done: (done.result(), control.send(b".")))
    else:
        getattr(switches if name in ("kill", "check") else links, name)(*arguments)
        control.send(b".")


def _fail_if_switch(error: BaseException | None) -> None:
    """Stop for a failed switch. Log other faults: most are a client that left in mid-call."""
    if isinstance(error, SwitchFailed):
        _fail(error)
    if error is not None:
        traceback.print_exception(error)


def _fail(error: SwitchFailed) -> NoReturn:
    print(error, file=sys.stderr, flush=True)
    os._exit(1)


def _exit_with_parent(folder: Path) -> None:
    """Exit at once. In Mininet the kernel then ends every process and link of the namespaces."""
    with suppress(OSError):
        os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def main() -> None:
    path, descriptor = Path(sys.argv[1]), int(sys.argv[2])
    os.set_inheritable(descriptor, False)
    threading.Thread(target=_exit_with_parent, args=[path.parent], daemon=True).start()
    blueprint = pickle.loads(path.read_bytes())
    try:
        asyncio.run(_emulate(blueprint, socket.socket(fileno=descriptor)))
    except SwitchFailed as error:
        _fail(error)


if __name__ == "__main__":
    main()
