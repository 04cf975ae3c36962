// A user's packet is never changed or checked. Only the headers that a switch writes need a sum.

control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

control Checksums(inout headers_t hdr, inout metadata_t meta) {
    apply {
        update_checksum(
            hdr.outer_ipv4.isValid(),
            {
                hdr.outer_ipv4.version, hdr.outer_ipv4.ihl, hdr.outer_ipv4.tos,
                hdr.outer_ipv4.length, hdr.outer_ipv4.identification, hdr.outer_ipv4.flags,
                hdr.outer_ipv4.fragment, hdr.outer_ipv4.ttl, hdr.outer_ipv4.protocol,
                hdr.outer_ipv4.source, hdr.outer_ipv4.destination
            },
            hdr.outer_ipv4.checksum, HashAlgorithm.csum16);
        update_checksum(
            meta.stage == STAGE_ANSWER && hdr.discovery.isValid(),
            {
                hdr.ipv6.source, hdr.ipv6.destination, hdr.ipv6.length, 8w0, hdr.ipv6.next_header,
                hdr.discovery.type_and_code, hdr.discovery.flags, hdr.discovery.target,
                hdr.discovery.option, hdr.discovery.mac
            },
            hdr.discovery.checksum, HashAlgorithm.csum16);
    }
}
