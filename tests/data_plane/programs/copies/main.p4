// Multicast, both kinds of clone, resubmit and recirculate, as the bits of one byte ask for them.
#include <core.p4>
#include <v1model.p4>

header in_t { bit<112> ethernet; bit<8> wish; }
header seen_t { bit<8> kind; bit<8> instance; bit<8> kept; bit<8> lost; bit<16> length; bit<16> port; }
struct headers_t { in_t i; seen_t ingress; seen_t egress; }
struct metadata_t { @field_list(1) bit<8> kept; bit<8> lost; }

parser Parse(packet_in packet, out headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    state start { packet.extract(h.i); transition accept; }
}

#define SEEN { (bit<8>)std.instance_type, (bit<8>)std.egress_rid, meta.kept, meta.lost, \
               (bit<16>)std.packet_length, (bit<16>)std.ingress_port }

control Inward(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (!h.i.isValid()) { mark_to_drop(std); exit; }
        h.ingress = SEEN;
        meta.kept = meta.kept + 1;
        meta.lost = meta.lost + 1;
        std.egress_spec = 2;
        if (h.i.wish[0:0] == 1) { std.mcast_grp = 1; }
        if (h.i.wish[1:1] == 1) { clone_preserving_field_list(CloneType.I2E, 5, 1); }
        if (h.i.wish[2:2] == 1 && meta.kept == 1 && std.instance_type == 0) {
            resubmit_preserving_field_list(1);
        }
        if (h.i.wish[7:5] == 7) { mark_to_drop(std); }
    }
}

control Outward(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        h.egress = SEEN;
        if (h.i.wish[3:3] == 1 && std.instance_type == 0) { clone(CloneType.E2E, 5); }
        if (h.i.wish[4:4] == 1 && std.egress_port == 2 && meta.kept == 1) {
            recirculate_preserving_field_list(1);
        }
    }
}

control NoChecksum(inout headers_t h, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t h) { apply { packet.emit(h); } }

V1Switch(Parse(), NoChecksum(), Inward(), Outward(), NoChecksum(), Deparse()) main;
