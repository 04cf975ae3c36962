"""A counter or a meter, between its memory and P4Runtime's messages."""

import struct
from dataclasses import dataclass

from finsy.proto import p4r
from grpclib.const import Status

from data_plane.switch.compiler import abi
from data_plane.switch.memory import Block
from data_plane.switch.p4runtime.values import Refusal, invalid

_MOST_BURST = (1 << 32) - 1


@dataclass(frozen=True)
class Cell:
    """The place of one counter or meter: in an array of them, or in a table entry."""

    block: Block
    offset: int

    def counted(self) -> p4r.CounterData:
        packets, size = (self.block[self.offset + at] % (1 << 63) for at in (0, abi.WORD))
        return p4r.CounterData(packet_count=packets, byte_count=size)

    def set_counted(self, data: p4r.CounterData) -> None:
        self.block[self.offset] = data.packet_count
        self.block[self.offset + abi.WORD] = data.byte_count

    def meter_config(self) -> p4r.MeterConfig | None:
        if not self.block[self.offset]:
            return None
        (pir, pburst), (cir, cburst) = (
            (
                round(1e6 * struct.unpack("d", self.block.bytes(at, abi.WORD))[0]),
                self.block[at + abi.BURST],
            )
            for at in (self.offset + bucket for bucket in abi.METER_BUCKETS)
        )
        return p4r.MeterConfig(cir=cir, cburst=cburst, pir=pir, pburst=pburst)

    def set_meter_config(self, config: p4r.MeterConfig | None) -> None:
        """A meter with no configuration marks every packet green."""
        if config is not None:
            check_meter_config(config)
            self.set_rates((config.cir, config.cburst), (config.pir, config.pburst))
        self.block[self.offset] = config is not None

    def set_rates(self, committed: tuple[float, int], peak: tuple[float, int]) -> None:
        """Each is a rate a second, which unlike P4Runtime's need not be whole, and a burst."""
        for bucket, (rate, burst) in zip(abi.METER_BUCKETS, (peak, committed), strict=True):
            at = self.offset + bucket
            [bits] = struct.unpack("Q", struct.pack("d", rate / 1e6))
            self.block[at + abi.TOKENS_A_MICROSECOND] = bits
            self.block[at + abi.BURST] = self.block[at + abi.TOKENS] = burst
            self.block[at + abi.TOKENS_SO_FAR] = 0


def check_meter_config(config: p4r.MeterConfig) -> None:
    """Unlike BMv2, this refuses a negative rate, and keeps nothing of a refused setting."""
    if min(config.cir, config.cburst, config.pir, config.pburst) < 0:
        raise invalid("a meter's rates and bursts must not be negative")
    if max(config.cburst, config.pburst) > _MOST_BURST:
        raise Refusal(Status.UNIMPLEMENTED, f"a burst can be at most {_MOST_BURST}")
    if config.cir > config.pir:
        raise Refusal(Status.UNKNOWN, "the committed rate is above the peak rate")
