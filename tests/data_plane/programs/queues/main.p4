// Writes the clock and the queue's state into each frame, as in-band telemetry does.
#include "../common.p4"

header in_t { bit<112> ethernet; bit<8> port; }
header out_t {
    bit<48> ingress_time; bit<48> egress_time; bit<32> joined; bit<32> waited;
    bit<24> joined_behind; bit<24> left_before;
}
struct headers_t { in_t i; out_t o; }
struct metadata_t {}

PARSER { state start { packet.extract(h.i); transition accept; } }

CONTROL(Inward) { apply { std.egress_spec = (bit<9>)h.i.port; } }

CONTROL(Outward) {
    counter(1, CounterType.packets) left;
    apply {
        left.count(0);
        h.o = {
            std.ingress_global_timestamp, std.egress_global_timestamp, std.enq_timestamp,
            std.deq_timedelta, (bit<24>)std.enq_qdepth, (bit<24>)std.deq_qdepth
        };
        h.i.port = 255;
    }
}
SWITCH
