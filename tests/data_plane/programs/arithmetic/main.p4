// Arithmetic and keys that are wide, signed or of odd sizes, where a machine's words are in the way.
#include "../common.p4"

header in_t { bit<8> first; bit<3> a; bit<70> b; int<13> c; bit<10> d; bit<16> type; }
header odd_t { bit<3> before; varbit<32> middle; bit<5> after; }
header out_t {
    bit<70> product; bit<130> shifted; bit<70> down; int<13> signed_down; int<13> signed_up;
    bit<10> floor; bit<10> ceiling; int<13> lowest; bit<70> negated; bit<1> less; bit<8> found; bit<8> wide;
    bit<16> hashed; bit<70> stored; bit<10> chosen;
}
struct headers_t { in_t i; out_t o; odd_t odd; odd_t again; }
struct metadata_t { bit<200> wide; }

PARSER {
    state start {
        packet.extract(h.i);
        packet.extract(h.odd, (bit<32>)h.i.a[1:0] * 8);
        transition accept;
    }
}

CONTROL(Inward) {
    register<bit<70>>(8) last;

    action found(bit<8> value) { h.o.found = value; }
    action widen(bit<150> value) { h.o.wide = value[143:136] ^ value[7:0] ^ value[71:64]; }
    table wide_ternary {
        key = { meta.wide: ternary @name("wide"); }
        actions = { found; }
    }
    table wide_exact {
        key = { h.i.first: exact @name("first"); meta.wide & (7 << 190): exact @name("top"); }
        actions = { widen; }
    }

    apply {
        std.egress_spec = 2;
        if (!h.odd.isValid()) { exit; }
        h.o = {
            h.i.b * h.i.b + 12345, (bit<130>)h.i.b << h.i.d[7:0], h.i.b >> h.i.d[6:0], h.i.c >> h.i.a,
            h.i.c << h.i.d[4:0], h.i.d |-| 600, h.i.d |+| 600, h.i.c |-| 3000, -h.i.b ^ ~(h.i.b >> 3),
            (bit<1>)(h.i.c < -(int<13>)(bit<13>)h.i.d), 0, 0, 0, 0, h.i.c > 0 ? h.i.d : h.i.d - 700
        };
        meta.wide = 7w0 ++ h.i.a ++ h.i.b ++ h.i.b ++ 50w5;
        wide_ternary.apply();
        wide_exact.apply();
        hash(h.o.hashed, HashAlgorithm.crc16, 16w0, {h.i.a, h.odd.middle, h.odd.after, h.i.c}, 32w65536);
        last.read(h.o.stored, (bit<32>)h.i.a);
        last.write((bit<32>)h.i.a, h.i.b);
        if (h.i.a[2:2] == 1) { h.again = h.odd; h.again.after = 3; }
    }
}

CONTROL(Outward) { apply {} }
SWITCH
