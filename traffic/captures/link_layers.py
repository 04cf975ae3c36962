"""Finding the IP packet in a captured frame, behind whatever link headers it has."""

Found = tuple[int, int | None]
"""Where the link's headers end, and which IP version follows, if any."""

# By link type: where the header has its EtherType, and its length. Ethernet, Cisco HDLC,
# Linux cooked v1 and v2, and Ethernet with its preamble.
_TYPED_LINKS = {1: (12, 14), 104: (2, 4), 113: (14, 16), 276: (0, 20), 274: (20, 22)}
# Numbers that scapy also gives to Ethernet and Linux cooked frames.
_TYPED_LINKS |= {23: _TYPED_LINKS[1], 772: _TYPED_LINKS[1], 144: _TYPED_LINKS[113]}
# By link type, the length of a header that has no EtherType: raw IP, and BSD loopback.
_BARE_LINKS = {12: 0, 14: 0, 31: 0, 101: 0, 228: 0, 229: 0, 0: 4, 108: 4}
_PPPOE_BYTES = 6
# By link type, where PPP starts: plain, in HDLC framing, over Ethernet, and after a direction byte.
_PPP_LINKS = {9: 0, 50: 0, 51: _PPPOE_BYTES, 204: 1}
_MPLS_LINK = 219
# By EtherType, the length of a tag that ends in another EtherType: VLANs, and 802.1ah.
_TAG_BYTES = {0x8100: 4, 0x88A8: 4, 0x9100: 4, 0x88E7: 18}
_SNAP = b"\xaa\xaa\x03\0\0\0"
_IP_VERSIONS, _MPLS, _PPPOE = {0x0800: 4, 0x86DD: 6}, (0x8847, 0x8848), 0x8864
_PPP_IP_VERSIONS, _PPP_MPLS = {0x21: 4, 0x57: 6}, (0x0281, 0x0283)
_CISCO_HDLC_STARTS = (b"\x0f\0", b"\x8f\0")
# Pseudowires within pseudowires. Only a damaged frame has more.
_DEEPEST = 8


def find_ip(link_type: int, frame: bytes) -> Found | None:
    """Where the frame's IP packet starts, and its version. None if the link type is unknown."""
    if link_type in _BARE_LINKS:
        return _by_first_nibble(frame, _BARE_LINKS[link_type])
    if link_type in _TYPED_LINKS:
        return _by_ether_type(frame, *_TYPED_LINKS[link_type])
    if link_type == 50 and frame.startswith(_CISCO_HDLC_STARTS):
        return _by_ether_type(frame, *_TYPED_LINKS[104])
    if link_type in _PPP_LINKS:
        return _in_ppp(frame, _PPP_LINKS[link_type])
    return _in_mpls(frame, 0) if link_type == _MPLS_LINK else None


def _by_first_nibble(frame: bytes, at: int) -> Found:
    return at, int.from_bytes(frame[at : at + 1]) >> 4


def _by_ether_type(frame: bytes, type_at: int, at: int, depth: int = 0) -> Found:
    while True:
        ether_type = int.from_bytes(frame[type_at : type_at + 2])
        if ether_type in _TAG_BYTES:
            at += _TAG_BYTES[ether_type]
        elif ether_type <= 1500 and frame.startswith(_SNAP, at):
            at += len(_SNAP) + 2
        elif ether_type in _MPLS:
            return _in_mpls(frame, at, depth)
        elif ether_type == _PPPOE:
            return _in_ppp(frame, at + _PPPOE_BYTES, depth)
        else:
            return at, _IP_VERSIONS.get(ether_type)
        type_at = at - 2


def _in_ppp(frame: bytes, at: int, depth: int = 0) -> Found:
    """The address and control bytes may be left out, and so may a protocol's leading zero."""
    at += 2 * frame.startswith(b"\xff\x03", at)
    end = at + (1 if int.from_bytes(frame[at : at + 1]) % 2 else 2)
    if (protocol := int.from_bytes(frame[at:end])) in _PPP_MPLS:
        return _in_mpls(frame, end, depth)
    return end, _PPP_IP_VERSIONS.get(protocol)


def _in_mpls(frame: bytes, at: int, depth: int = 0) -> Found:
    """Nothing names what follows the last label. As for routers, its first four bits decide.

    0 begins the control word of a pseudowire, which carries an Ethernet frame.
    """
    while at + 4 <= len(frame) and not frame[at + 2] & 1:
        at += 4
    at, version = _by_first_nibble(frame, at + 4)
    if version == 0 and depth < _DEEPEST:
        return _by_ether_type(frame, at + 16, at + 18, depth + 1)
    return at, version
