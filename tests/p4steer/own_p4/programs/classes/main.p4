// An IPv4 router that gives each sender a priority, and marks packets for ECN in a long queue.
#include <core.p4>
#include <v1model.p4>

header ethernet_t { bit<112> all; }
header ipv4_t { bit<14> start; bit<2> ecn; bit<80> middle; bit<32> source; bit<32> destination; }
struct headers_t { ethernet_t ethernet; ipv4_t ip; }
struct metadata_t {}

parser Parse(packet_in packet, out headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    state start { packet.extract(h.ethernet); packet.extract(h.ip); transition accept; }
}

control Inward(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    action forward(bit<9> port) { std.egress_spec = port; }
    action set_priority(bit<3> priority) { std.priority = priority; }
    table routes { key = { h.ip.destination: lpm; } actions = { forward; } }
    table priorities { key = { h.ip.source: exact; } actions = { set_priority; } }
    apply { routes.apply(); priorities.apply(); }
}

control Outward(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    action mark_from(bit<19> packets) { if (std.enq_qdepth >= packets) { h.ip.ecn = 3; } }
    table thresholds { key = { std.egress_port: exact; } actions = { mark_from; } }
    apply { if (h.ip.ecn != 0) { thresholds.apply(); } }
}

control NoChecksum(inout headers_t h, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t h) { apply { packet.emit(h); } }

V1Switch(Parse(), NoChecksum(), Inward(), Outward(), NoChecksum(), Deparse()) main;
