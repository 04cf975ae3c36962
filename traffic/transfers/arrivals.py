"""How many transfers a TCP flow starts, when, and how large each is."""

import random
from dataclasses import replace

from traffic.flows.macroflow import Macroflow, Unstated
from traffic.simulation import BYTES_A_MEGABIT
from traffic.transfers.sizes import MOST_BYTES, ExponentialSizes, Sizes, sizes_of


def with_requests(flow: Macroflow) -> Macroflow:
    """If it has sizes and states no requests, it gets those that make up its rate."""
    if flow.transport != "tcp" or not isinstance(flow.requests, Unstated):
        return flow
    return replace(flow, requests=Unstated(max(1, round(transfers_a_second(flow)))))


def transfers_a_second(flow: Macroflow) -> float:
    """Its requests, but not rounded to a whole number if they follow from its rate."""
    if flow.transfer_bytes is None or not isinstance(flow.requests, Unstated):
        return flow.requests
    return flow.rate_mbps * BYTES_A_MEGABIT / transfer_sizes(flow).mean_bytes


def transfer_sizes(flow: Macroflow) -> Sizes:
    if flow.transfer_bytes is None:
        return ExponentialSizes(flow.rate_mbps * BYTES_A_MEGABIT / flow.requests)
    return sizes_of(flow.transfer_bytes)


def payload_mbps(flow: Macroflow) -> float:
    """What its transfers add up to, on average."""
    return transfers_a_second(flow) * transfer_sizes(flow).mean_bytes / BYTES_A_MEGABIT


def draw_size(sizes: Sizes, draw: random.Random) -> int:
    """The bytes of one transfer."""
    return min(max(1, round(sizes.quantile(draw.random()))), MOST_BYTES)


def transfer_count(flow: Macroflow, load: float, seconds: float) -> int:
    """How many transfers a flow starts. Like a UDP flow's number of frames, it is not random."""
    return round(transfers_a_second(flow) * load * seconds)
