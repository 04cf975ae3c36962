// An action profile that two tables share, and two selectors: one for groups, one for sets of actions.
#include "../common.p4"

header in_t { bit<112> ethernet; bit<6> a; bit<2> b; bit<8> c; }
header out_t { bit<8> first; bit<8> second; bit<8> grouped; bit<8> own; bit<8> missed; }
struct headers_t { in_t i; out_t o; }
struct metadata_t { bit<8> chosen; }

PARSER { state start { packet.extract(h.i); transition accept; } }

CONTROL(Inward) {
    action_profile(16) shared;
    action_selector(HashAlgorithm.crc16, 32, 14) groups;
    action_selector(HashAlgorithm.crc32, 32, 32) sets;

    action choose(bit<8> value) { meta.chosen = value; }
    action choose_sum(bit<8> value, bit<8> more) { meta.chosen = value + more; }

    table first {
        key = { h.i.b: exact @name("key"); }
        actions = { choose; choose_sum; }
        implementation = shared;
    }
    table second {
        key = { h.i.c: ternary @name("key"); }
        actions = { choose; choose_sum; }
        implementation = shared;
    }
    table grouped {
        key = { h.i.b: exact @name("key"); h.i.ethernet: selector; h.i.a: selector; }
        actions = { choose; choose_sum; }
        implementation = groups;
    }
    table own {
        key = { h.i.b: exact @name("key"); h.i.ethernet: selector; }
        actions = { choose; }
        implementation = sets;
    }

    apply {
        std.egress_spec = 2;
        if (!h.i.isValid()) { exit; }
        h.o = {0, 0, 0, 0, 0};
        // BMv2 aborts if a table that shares its profile goes on by action, so both test for a hit.
        if (first.apply().hit) { h.o.missed = 4; }
        h.o.first = meta.chosen;
        if (second.apply().miss) { h.o.missed = h.o.missed + 1; }
        h.o.second = meta.chosen;
        switch (grouped.apply().action_run) { choose_sum: { h.o.missed = h.o.missed + 2; } }
        h.o.grouped = meta.chosen;
        own.apply();
        h.o.own = meta.chosen;
    }
}

CONTROL(Outward) { apply {} }
SWITCH
