"""The embedded switch's gRPC server, as a client of another gRPC library sees it."""

import asyncio
import socket
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager

import grpc
import pytest
from finsy.proto import p4r, p4r_grpc

from data_plane.switch.p4runtime.server import serving
from data_plane.switch.standalone import parse_arguments, serve_switch
from data_plane.switch.switch import EmbeddedSwitch
from p4src.compiler import compiled_program
from p4steer_base.errors import InputError


@asynccontextmanager
async def primary_of_a_switch():
    """A channel, its stream, and what stops the server."""
    with tempfile.TemporaryDirectory() as folder:
        address, options = f"unix:{folder}/s", [("grpc.max_receive_message_length", -1)]
        async with (
            AsyncExitStack() as server,
            grpc.aio.insecure_channel(address, options) as channel,
            asyncio.timeout(120),
        ):
            await server.enter_async_context(serving(EmbeddedSwitch("s", 0, 510), address))
            stream = p4r_grpc.P4RuntimeStub(channel).StreamChannel()
            await stream.write(p4r.StreamMessageRequest(arbitration={"election_id": {}}))
            assert (await stream.read()).arbitration.status.code == 0
            yield channel, stream, server.aclose


def test_a_program_of_many_megabytes_goes_in_and_comes_back(runner):
    config = {"p4_device_config": compiled_program().pipeline.read_bytes() + b" " * (9 << 20)}

    async def run():
        async with primary_of_a_switch() as (channel, *_):
            stub = p4r_grpc.P4RuntimeStub(channel)
            await stub.SetForwardingPipelineConfig(
                p4r.SetForwardingPipelineConfigRequest(action="VERIFY_AND_COMMIT", config=config)
            )
            return await stub.GetForwardingPipelineConfig(p4r.GetForwardingPipelineConfigRequest())

    assert runner.run(run()).config == p4r.ForwardingPipelineConfig(**config)


@pytest.mark.parametrize(
    ("message", "options", "code"),
    [
        (b"\xff", {}, "INTERNAL"),
        (bytes(1001), {}, "RESOURCE_EXHAUSTED"),
        (bytes(500), {"compression": grpc.Compression.Gzip}, "UNIMPLEMENTED"),
    ],
    ids=["damaged", "too long", "compressed"],
)
def test_a_bad_message_is_refused_and_the_next_served(runner, monkeypatch, message, options, code):
    monkeypatch.setattr("data_plane.switch.p4runtime.server._MAX_MESSAGE_BYTES", 1000)

    async def run():
        async with primary_of_a_switch() as (channel, *_):
            call = channel.unary_unary("/p4.v1.P4Runtime/Capabilities")
            return await call(message, **options).code(), await call(b"").code()

    assert [each.name for each in runner.run(run())] == [code, "OK"]


def test_a_server_that_stops_hangs_up(runner):
    async def run():
        async with primary_of_a_switch() as (channel, stream, stop):
            await stop()
            call = channel.unary_unary("/p4.v1.P4Runtime/Capabilities")
            return {await stream.code(), await call(b"").code()}

    assert runner.run(run()) == {grpc.StatusCode.UNAVAILABLE}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("", "cannot listen on 127.0.0.1:.*in use"),
        ("--grpc-server-addr nowhere", "is not HOST:PORT"),
        ("--grpc-server-ssl --grpc-server-cert c --grpc-server-key k", "c and k: unusable for TLS"),
    ],
)
def test_a_switch_that_cannot_listen_says_why(flags, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match=cause):
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        asyncio.run(serve_switch(parse_arguments(["--grpc-server-addr", address, *flags.split()])))
