// A NAT between ports 1 and 2. A table rewrites one end of a TCP segment or of a UDP datagram.
#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<112> all; }
header ipv4_t {
    bit<16> start; bit<16> length; bit<40> middle; bit<8> protocol; bit<16> checksum;
    bit<32> source; bit<32> destination;
}
header ports_t { bit<16> source; bit<16> destination; }
header tcp_t { bit<96> middle; bit<16> checksum; }
struct headers_t { ethernet_t ethernet; ipv4_t ip; ports_t ports; tcp_t tcp; }
struct metadata_t { bit<16> tcp_length; bool is_careless; }

parser Parse(packet_in packet, out headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    state start {
        packet.extract(h.ethernet);
        packet.extract(h.ip);
        packet.extract(h.ports);
        meta.tcp_length = h.ip.length - 20;
        transition select(h.ip.protocol) { 6: tcp; default: accept; }
    }
    state tcp { packet.extract(h.tcp); transition accept; }
}

control Inward(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    action set_source(bit<32> ip, bit<16> port) { h.ip.source = ip; h.ports.source = port; }
    action set_destination(bit<32> ip, bit<16> port) {
        h.ip.destination = ip;
        h.ports.destination = port;
    }
    action forget_checksum(bit<32> ip) { h.ip.destination = ip; meta.is_careless = true; }
    action drop() { mark_to_drop(std); }
    table translations {
        key = { h.ip.source: exact; h.ip.destination: exact; h.ports.destination: exact; }
        actions = { set_source; set_destination; forget_checksum; drop; }
        default_action = drop;
    }
    apply {
        std.egress_spec = 3 - std.ingress_port;
        translations.apply();
    }
}

control Outward(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) { apply {} }
control NoCheck(inout headers_t h, inout metadata_t meta) { apply {} }
control Checksums(inout headers_t h, inout metadata_t meta) {
    apply {
        update_checksum(true, { h.ip.start, h.ip.length, h.ip.middle, h.ip.protocol, h.ip.source,
                        h.ip.destination }, h.ip.checksum, HashAlgorithm.csum16);
        update_checksum_with_payload(h.tcp.isValid() && !meta.is_careless, {
            h.ip.source, h.ip.destination, 8w0, h.ip.protocol, meta.tcp_length, h.ports.source,
            h.ports.destination, h.tcp.middle }, h.tcp.checksum, HashAlgorithm.csum16);
    }
}
control Deparse(packet_out packet, in headers_t h) { apply { packet.emit(h); } }

V1Switch(Parse(), NoCheck(), Inward(), Outward(), Checksums(), Deparse()) main;
