"""The embedded backend's links, which the sender trusts to lose nothing."""

import asyncio

from data_plane.backends.catalogue import BACKENDS
from tests.builders import flow
from tests.lab import LAB_NETWORK, decide
from traffic.packets.sender import listening
from traffic.synthetic.scaled_rates import scale_down
from traffic.synthetic.streams import Stream


def test_a_host_that_reads_late_still_gets_every_frame_in_order(labs):
    lab, sent = labs(LAB_NETWORK, BACKENDS["embedded"]), []
    [each] = lab.install([flow("ae", requests=1, frame_bytes=1500)], [decide("abcde")])
    [traffic] = scale_down(LAB_NETWORK, [each.flow]).flow_traffic
    stream, hosts = Stream(lab.wiring, traffic, each.last_byte), lab.testbed.network.hosts
    source, destination, first = stream.frame(0)
    assert lab.exchange(source, first, destination)

    async def burst():
        for number in range(5000):
            sent.append(stream.frame(number)[2])
            await asyncio.get_running_loop().sock_sendall(hosts[source], sent[-1])
        arrived = asyncio.Queue()
        with listening(hosts, lambda _, frame: arrived.put_nowait(frame)):
            return [await asyncio.wait_for(arrived.get(), 30) for _ in sent]

    assert [frame[12:] for frame in lab.run(burst())] == [frame[12:] for frame in sent]
