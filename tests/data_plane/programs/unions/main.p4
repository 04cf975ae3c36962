// Header unions, a stack of them, a value set, and stack elements at computed indices.
#include "../common.p4"

header ethernet_t { bit<112> all; }
header short_t { bit<8> value; }
header long_t { bit<4> high; bit<12> low; }
header_union either_t { short_t s; long_t l; }
header out_t { bit<8> valid; bit<8> picked; bit<8> same; bit<8> fault; }
struct headers_t {
    ethernet_t e; out_t o; either_t one; either_t other; either_t[2] several; short_t[3] bytes;
}
struct metadata_t { bit<8> count; }

PARSER {
    value_set<bit<8>>(4) never;
    state start {
        packet.extract(h.e);
        transition select(packet.lookahead<bit<8>>()) {
            never: accept;
            0 &&& 1: one_short;
            default: one_long;
        }
    }
    state one_short { packet.extract(h.one.s); transition bytes; }
    state one_long { packet.extract(h.one.l); transition bytes; }
    state bytes {
        packet.extract(h.bytes.next);
        meta.count = (bit<8>)h.bytes.lastIndex;
        transition select(meta.count) { 2: several; default: bytes; }
    }
    state several {
        transition select(packet.lookahead<bit<2>>()) { 0: accept; 1: several_short; default: several_long; }
    }
    state several_short { packet.extract(h.several.next.s); transition several; }
    state several_long { packet.extract(h.several.next.l); transition several; }
}

CONTROL(Inward) {
    apply {
        std.egress_spec = 2;
        h.o = {0, 0, 0, 0};
        if (std.parser_error == error.StackOutOfBounds) { h.o.fault = 1; }
        // Bytes 5 and 6 of the frame are random, and decide what is done.
        bit<2> from = h.e.all[65:64];
        bit<2> to = h.e.all[67:66];
        bit<8> wish = h.e.all[63:56];
        if (h.bytes[2].isValid() && from < 3 && to < 3) {
            h.o.picked = h.bytes[from].value;
            h.bytes[to].value = h.o.picked + 1;
        }
        if (wish[0:0] == 1) { h.other = h.one; }
        if (wish[1:1] == 1) { h.one.s = {7}; }
        if (wish[2:2] == 1) { h.one.l.setInvalid(); }
        if (wish[4:3] == 1) { h.several.pop_front(1); }
        if (wish[4:3] == 2) { h.several.push_front(1); h.several[0].l = {1, 2}; }
        if (h.one.isValid()) { h.o.valid = 1; }
        if (h.other.l.isValid()) { h.o.valid = h.o.valid + 2; }
        if (h.several[1].l.isValid()) { h.o.valid = h.o.valid + 4; }
        if (h.one == h.other) { h.o.same = 1; }
    }
}

CONTROL(Outward) { apply {} }
SWITCH
