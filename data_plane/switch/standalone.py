"""One embedded switch on interfaces or capture files, started as simple_switch_grpc would be."""

import argparse
import asyncio
import itertools
import logging
import ssl
import sys
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from finsy.proto import p4r

from data_plane.errors import SwitchFailed
from data_plane.packet_sockets import (
    ETH_P_ALL,
    incoming_socket,
    on_each_frame,
    set_promiscuous,
)
from data_plane.switch.compiler.errors import Unsupported
from data_plane.switch.file_ports import attach_files
from data_plane.switch.p4runtime.server import serving
from data_plane.switch.pipeline import LOG
from data_plane.switch.switch import EmbeddedSwitch
from p4steer_base.errors import InputError, warn
from p4steer_base.text import read_bytes

_TLS_FLAGS = ("cert", "key", "cacert", "with-client-auth")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    """BMv2 has its gRPC flags after `--`. Here any flag may stand on either side of it."""
    parser = _Parser("p4steer switch", description=__doc__, allow_abbrev=False)
    parser.add_argument("json", nargs="?", type=Path, help="a program to run until one is pushed")
    parser.add_argument(
        "--no-p4", action="store_true", help="start with no program, as without JSON"
    )
    parser.add_argument("-i", "--interface", action="append", default=[], metavar="PORT@NAME")
    parser.add_argument(
        "--use-files",
        type=int,
        metavar="SECONDS",
        help="after this wait, read each port from NAME_in.pcap; write it to NAME_out.pcap",
    )
    parser.add_argument("--log-console", action="store_true", help="print what log_msg is given")
    parser.add_argument("--device-id", type=int, default=0)
    parser.add_argument("--cpu-port", type=int, default=-1)
    parser.add_argument("--grpc-server-addr", default="127.0.0.1:9559", help="default: %(default)s")
    parser.add_argument("--grpc-server-ssl", action="store_true")
    parser.add_argument("--grpc-server-with-client-auth", action="store_true")
    for name in ("cacert", "cert", "key"):
        parser.add_argument(f"--grpc-server-{name}", type=Path, metavar="PEM")
    return parser.parse_args([word for word in words if word != "--"])


async def serve_switch(arguments: argparse.Namespace) -> None:
    """Run the switch until this task is cancelled."""
    if arguments.cpu_port == 0 or not 0 <= arguments.device_id < 1 << 64:
        raise InputError("the CPU port must not be 0, and the device id must not be negative")
    switch = EmbeddedSwitch(str(arguments.device_id), arguments.device_id, arguments.cpu_port)
    if arguments.json and arguments.no_p4:
        warn(f"--no-p4 has no effect, since the switch is given {arguments.json}")
    if arguments.json:
        config = p4r.ForwardingPipelineConfig(p4_device_config=read_bytes(arguments.json))
        try:
            switch.commit(switch.prepare(config))
        except Unsupported as error:
            raise InputError(f"{arguments.json}: cannot be run: {error}") from None
    if arguments.log_console:
        LOG.addHandler(logging.StreamHandler(sys.stdout))
        LOG.setLevel(logging.INFO)
    interfaces, failure = _interfaces(arguments.interface), _first_failure()
    async with AsyncExitStack() as stack:
        if arguments.use_files is None:
            for number, name in interfaces.items():
                _attach(switch, number, name, stack)
        else:
            frames = attach_files(switch, interfaces, stack)
        address, tls = arguments.grpc_server_addr, _tls_context(arguments)
        try:
            await stack.enter_async_context(serving(switch, address, tls))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot listen on {address}: {error}") from None
        print(f"Server listening on {address}", flush=True)
        if arguments.use_files is not None:
            await asyncio.wait([failure], timeout=max(0, arguments.use_files))
            for port, frame in itertools.takewhile(lambda _: not failure.done(), frames):
                switch.receive(port, frame)
                await asyncio.sleep(0)
        await failure


def _interfaces(texts: Sequence[str]) -> dict[int, str]:
    interfaces = {}
    for text in texts:
        number, _, name = text.partition("@")
        if not (number.isdecimal() and len(number) < 10 and name) or int(number) in interfaces:
            raise InputError(f"-i {text}: write PORT@NAME, with each port once")
        interfaces[int(number)] = name
    return interfaces


def _tls_context(arguments: argparse.Namespace) -> ssl.SSLContext | None:
    given = [
        name for name in _TLS_FLAGS if vars(arguments)[f"grpc_server_{name.replace('-', '_')}"]
    ]
    if not arguments.grpc_server_ssl:
        for name in given:
            warn(f"--grpc-server-{name} has no effect without --grpc-server-ssl")
        return None
    if "cacert" in given and "with-client-auth" not in given:
        warn("--grpc-server-cacert has no effect without --grpc-server-with-client-auth")
    if not (arguments.grpc_server_key and arguments.grpc_server_cert):
        raise InputError("--grpc-server-ssl needs --grpc-server-cert and --grpc-server-key")
    if arguments.grpc_server_with_client_auth and not arguments.grpc_server_cacert:
        raise InputError("--grpc-server-with-client-auth needs --grpc-server-cacert")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.set_alpn_protocols(["h2"])
    files = [arguments.grpc_server_cert, arguments.grpc_server_key]
    try:
        # Without a password, OpenSSL would ask for an encrypted key's at the terminal.
        context.load_cert_chain(files[0], files[1], password="")
        if arguments.grpc_server_with_client_auth:
            files = [arguments.grpc_server_cacert]
            context.load_verify_locations(files[0])
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise InputError(f"{' and '.join(map(str, files))}: unusable for TLS: {error}") from None
    return context


def _first_failure() -> asyncio.Future[None]:
    """Raises once a frame has stopped the switch, whether it came by a port or as a packet-out."""
    failure: asyncio.Future[None] = asyncio.Future()

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not isinstance(error := context.get("exception"), SwitchFailed):
            loop.default_exception_handler(context)
        elif not failure.done():
            failure.set_exception(error)

    asyncio.get_running_loop().set_exception_handler(handle)
    return failure


def _attach(switch: EmbeddedSwitch, number: int, name: str, stack: AsyncExitStack) -> None:
    try:
        port = stack.enter_context(incoming_socket(name, ETH_P_ALL))
        set_promiscuous(port, name)
    except OSError as error:
        cause = f"{error.strerror}; a raw socket needs CAP_NET_RAW"
        raise InputError(f"-i {number}@{name}: {cause}") from None
    port.setblocking(False)

    def transmit(frame: bytes) -> None:
        with suppress(OSError):  # A full queue, or a frame over the MTU, is a drop.
            port.send(frame)

    switch.ports[number] = transmit
    on_each_frame(port, partial(switch.receive, number))
