// Counts a frame on the port that it came in by, and decides whether its tag can be trusted.

control Arrival(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    // BMv2 counts a frame's length as received, so a link's load is read at its far end.
    direct_counter(CounterType.packets_and_bytes) port_counter;

    action from_switch(mark_t link) {
        EXTEND_TRAIL(link);
        meta.stage = hdr.tag.hops_left == 0 ? STAGE_DROP : STAGE_ARRIVE;
        hdr.tag.hops_left = hdr.tag.hops_left - 1;
    }

    action from_host() {
        meta.from_host = 1;
    }

    action from_middlebox() {
        meta.from_middlebox = 1;
    }

    action unknown_port() {
        meta.stage = STAGE_DROP;
    }

    table port {
        key = { std.ingress_port: exact @name("port"); }
        actions = { from_switch; from_host; from_middlebox; unknown_port; }
        const default_action = unknown_port();
        counters = port_counter;
        size = PORTS;
    }

    apply {
        meta.arrival_length = (length_t)std.packet_length;
        meta.arrival_us = std.ingress_global_timestamp;
        if (!hdr.tag.isValid()) {
            meta.stage = STAGE_DROP;
        } else if (hdr.packet_out.isValid()) {
            meta.arrival_length = meta.arrival_length - PACKET_OUT_BYTES;
            hdr.tag.label = hdr.packet_out.label;
            hdr.tag.reported = 1;
            hdr.packet_out.setInvalid();
        } else {
            port.apply();
        }
        meta.peak_length = meta.arrival_length;
        meta.length = meta.arrival_length;
    }
}
