// A hash of the connection that an IP packet belongs to.
//
// The digest in the tag will not do: it is built to tell microflows apart, and so counts up with the
// source port. This hash scatters them as chance would. It adds up the two ends, so that a reply has
// the hash of its request. traffic/flows/buckets.py works out the same at the hosts.

control Connection(in headers_t hdr, out connection_t connection) {
    apply {
        bit<64> here = 0;
        bit<64> there = 0;
        if (hdr.ipv4.isValid()) {
            MIX(here, (bit<64>)hdr.ipv4.source);
            MIX(there, (bit<64>)hdr.ipv4.destination);
        } else if (hdr.ipv6.isValid()) {
            MIX(here, hdr.ipv6.source[127:64]);
            MIX(here, hdr.ipv6.source[63:0]);
            MIX(there, hdr.ipv6.destination[127:64]);
            MIX(there, hdr.ipv6.destination[63:0]);
        }
        if (hdr.ports.isValid()) {
            here = here ^ (bit<64>)hdr.ports.source;
            there = there ^ (bit<64>)hdr.ports.destination;
        }
        MIX(here, 0);
        MIX(there, 0);
        bit<64> both = 0;
        MIX(both, here + there);
        MIX(both, 0);
        connection = both[63:48];
    }
}
