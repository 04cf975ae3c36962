// VXLAN (RFC 7348), Geneve (RFC 8926) and GRE (RFC 2784), each over IPv4.

const bit<16> PORT_VXLAN = 4789;
const bit<16> PORT_GENEVE = 6081;
const bit<24> VIRTUAL_NETWORK = 1;

struct tunnel_ends_t {
    bit<32> source;
    bit<32> destination;
    bit<16> udp_port;  // 0 for GRE
}

control StandardTunnel(inout headers_t hdr, inout metadata_t meta, in tunnel_ends_t ends) {
    apply {
        length_t length = meta.length + OVERLAY_BYTES;
        bit<8> protocol = PROTOCOL_UDP;
        if (ends.udp_port == 0) {
            length = meta.length + GRE_BYTES;
            protocol = PROTOCOL_GRE;
            hdr.gre = {0};
        } else {
            // The source port spreads microflows over paths. A checksum of 0 means none.
            hdr.outer_udp = {
                2w3 ++ hdr.tag.microflow[13:0], ends.udp_port, length - ETHERNET_BYTES - 20, 0
            };
            hdr.overlay = {0x08000000, VIRTUAL_NETWORK, 0, 0x020000000002, 0x020000000001};
            if (ends.udp_port == PORT_GENEVE) {
                hdr.overlay.flags = 0x6558;  // no options, and Ethernet inside
            }
        }
        hdr.outer_ipv4 = {
            4, 5, 0, length - ETHERNET_BYTES, 0, 0b01, 0, 64, protocol, 0, ends.source,
            ends.destination
        };
        hdr.inner = {hdr.tag.ether_type};
        hdr.tag.ether_type = TYPE_IPV4;
        if (length > meta.peak_length) {
            meta.peak_length = length;
        }
        if (length > meta.arrival_length + MAX_GROWTH_BYTES) {
            meta.stage = STAGE_DROP;
        }
    }
}
