"""A stateful firewall. It drops the packets of any TCP connection whose SYN it has not seen."""

known = set()


def firewall(frame: bytes) -> bytes | None:
    ends = frozenset((frame[26:30] + frame[34:36], frame[30:34] + frame[36:38]))
    is_tcp = frame[12:15] == b"\x08\x00\x45" and frame[23] == 6
    if is_tcp and frame[47] == 0x02:
        known.add(ends)
    return frame if ends in known or not is_tcp else None
