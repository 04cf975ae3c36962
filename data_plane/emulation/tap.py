"""A process that writes an interface's frames, but for probes, to standard output as pcap."""

import signal
import sys
import time

from data_plane.packet_sockets import ETH_P_ALL, MAX_FRAME_BYTES, raw_socket
from data_plane.pcap import PcapWriter
from topologies.wiring import PROBE_ETHER_TYPE


def main() -> None:
    for number in (signal.SIGINT, signal.SIGPIPE):
        signal.signal(number, signal.SIG_DFL)
    with raw_socket() as port:
        port.bind((sys.argv[1], ETH_P_ALL))
        writer = PcapWriter(sys.stdout.buffer)
        while True:
            writer.file.flush()
            frame = port.recv(MAX_FRAME_BYTES)
            if frame[12:] != PROBE_ETHER_TYPE:
                writer.write(time.time_ns(), frame)


if __name__ == "__main__":
    main()
