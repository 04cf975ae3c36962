// Every kind of key, constant entries, counters, registers, hashes and signed arithmetic.
#include <core.p4>
#include <v1model.p4>

header in_t { bit<112> ethernet; bit<8> a; bit<4> b; bit<12> c; int<8> d; bit<8> e; }
header out_t {
    bit<8> found; bit<8> fixed; bit<8> prefix; bit<8> written; bit<16> total; int<8> clipped; int<16> scaled;
    bit<16> crc16; bit<32> crc32; bit<16> csum16; bit<16> xor16; bit<16> identity;
}
struct headers_t { in_t i; out_t o; }
struct nothing_t {}

parser Parse(packet_in packet, out headers_t h, inout nothing_t meta, inout standard_metadata_t std) {
    state start { packet.extract(h.i); transition accept; }
}

control Inward(inout headers_t h, inout nothing_t meta, inout standard_metadata_t std) {
    counter(4, CounterType.packets_and_bytes) by_b;
    register<bit<16>>(3) totals;

    action found(bit<8> value) { if (h.i.e > 127) { h.o.found = value; } else { h.o.found = ~value; } }
    action fixed(bit<8> value) { h.o.fixed = value; }
    action prefix(bit<8> value) { h.o.prefix = value; }
    action written(bit<8> value) { h.o.written = value; }

    table mixed {
        key = { h.i.a: range @name("a"); h.i.b: optional @name("b"); h.i.c: ternary @name("c"); }
        actions = { found; }
        default_action = found(0);
    }
    table constant {
        key = { h.i.b: ternary; h.i.e: range; h.i.isValid(): exact; }
        actions = { fixed; }
        const entries = {
            (1 &&& 1, 0 .. 99, true): fixed(1);
            (2 &&& 2, _, true): fixed(2);
            (_, 50 .. 200, true): fixed(3);
        }
    }
    table prefixes {
        key = { h.i.c: lpm; }
        actions = { prefix; }
        const entries = { 0x800 &&& 0x800: prefix(1); 0xc00 &&& 0xe00: prefix(3); }
    }
    table written_prefixes {
        key = { h.i.c: lpm @name("c"); }
        actions = { written; }
    }

    apply {
        std.egress_spec = 2;
        if (!h.i.isValid()) { exit; }
        h.o = {0, 0, 0, 0, 0, h.i.d |+| 100, (int<16>)h.i.d * -3 >> 1, 0, 0, 0, 0, 0};
        mixed.apply();
        constant.apply();
        prefixes.apply();
        written_prefixes.apply();
        by_b.count((bit<32>)h.i.b[1:0]);
        totals.read(h.o.total, (bit<32>)h.i.b[1:0]);
        totals.write((bit<32>)h.i.b[1:0], h.o.total + (bit<16>)h.i.c);
        hash(h.o.crc16, HashAlgorithm.crc16, 16w5, {h.i.a, h.i.c}, 32w1000);
        hash(h.o.crc32, HashAlgorithm.crc32, 32w0, {h.i.ethernet, h.i.e}, 33w0x100000000);
        hash(h.o.csum16, HashAlgorithm.csum16, 16w0, {h.i.a, h.i.b, h.i.c}, 32w65536);
        hash(h.o.xor16, HashAlgorithm.xor16, 16w0, {h.i.a, h.i.d, h.i.e}, 32w65536);
        hash(h.o.identity, HashAlgorithm.identity, 16w0, {h.i.e, 8w7}, 32w65536);
    }
}

control Outward(inout headers_t h, inout nothing_t meta, inout standard_metadata_t std) { apply {} }
control NoChecksum(inout headers_t h, inout nothing_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t h) { apply { packet.emit(h); } }

V1Switch(Parse(), NoChecksum(), Inward(), Outward(), NoChecksum(), Deparse()) main;
