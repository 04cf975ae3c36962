// Meters, digests, random, truncate, the custom CRCs, assert, assume, log_msg and priority.
#include "../common.p4"

header in_t { bit<112> ethernet; bit<2> a; bit<2> b; bit<4> c; bit<8> d; }
header out_t {
    bit<8> by_packets; bit<8> by_bytes; bit<8> direct; bit<8> drawn; bit<16> crc16; bit<32> crc32;
}
struct headers_t { in_t i; out_t o; }
struct metadata_t { bit<8> colour; }
struct sample_t { bit<2> a; bit<9> port; bit<16> wide; }

PARSER { state start { packet.extract(h.i); transition accept; } }

CONTROL(Inward) {
    meter(4, MeterType.packets) by_packets;
    meter(2, MeterType.bytes) by_bytes;
    direct_meter<bit<8>>(MeterType.packets) of_entry;

    action mark() { of_entry.read(meta.colour); }
    table metered {
        key = { h.i.b: exact @name("b"); }
        actions = { mark; @defaultonly NoAction; }
        meters = of_entry;
    }

    apply {
        std.egress_spec = 2;
        if (!h.i.isValid()) { exit; }
        // Only a frame that a test makes for the purpose has these addresses.
        assert(h.i.ethernet[111:104] != 0xa5);
        assume(h.i.ethernet[111:104] != 0xa6);
        log_msg("a is {} and d is {}", {h.i.a, h.i.d});
        h.o = {0, 0, 0, 0, 0, 0};
        by_packets.execute_meter((bit<32>)h.i.a, h.o.by_packets);
        by_bytes.execute_meter((bit<32>)h.i.a[0:0], h.o.by_bytes);
        metered.apply();
        h.o.direct = meta.colour;
        // With an address that begins 04, the range is wide enough to tell switches apart.
        random(h.o.drawn, h.i.d, h.i.ethernet[111:104] == 4 ? 255 : h.i.d);
        hash(h.o.crc16, HashAlgorithm.crc16_custom, 16w0, {h.i.ethernet, h.i.c}, 32w65536);
        hash(h.o.crc32, HashAlgorithm.crc32_custom, 32w0, {h.i.a, h.i.d}, 33w0x100000000);
        if (h.i.c < 8) { digest<sample_t>(1, {h.i.a, std.ingress_port, (bit<16>)h.i.b}); }
        if (h.i.c[1:0] == 1) { truncate(22 + (bit<32>)h.i.d[3:0]); }
        if (h.i.c == 15) { std.priority = 1; }
    }
}

CONTROL(Outward) { apply {} }
SWITCH
