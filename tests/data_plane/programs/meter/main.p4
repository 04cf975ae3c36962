// Needs a meter, which the embedded switch lacks.
#include <core.p4>
#include <v1model.p4>

struct nothing_t {}

parser Parse(packet_in packet, out nothing_t hdr, inout nothing_t meta,
             inout standard_metadata_t std) {
    state start { transition accept; }
}

control Inward(inout nothing_t hdr, inout nothing_t meta, inout standard_metadata_t std) {
    meter(1, MeterType.packets) policer;
    apply { policer.execute_meter(0, std.egress_spec); }
}

control Outward(inout nothing_t hdr, inout nothing_t meta, inout standard_metadata_t std) { apply {} }
control NoChecksum(inout nothing_t hdr, inout nothing_t meta) { apply {} }
control Deparse(packet_out packet, in nothing_t hdr) { apply {} }

V1Switch(Parse(), NoChecksum(), Inward(), Outward(), NoChecksum(), Deparse()) main;
