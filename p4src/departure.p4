// Ends a pass: sends the frame to a switch, a host, a middlebox or the controller, or round again.

control Departure(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_counter(CounterType.packets_and_bytes) deliver_counter;

    action to_host(port_t port, bit<48> mac) {
        std.egress_spec = port;
        hdr.delivery = {mac, 0x0200, hdr.tag.label, hdr.tag.trail, hdr.tag.ether_type};
        hdr.tag.setInvalid();
    }

    action discard() {
        mark_to_drop(std);
    }

    table deliver {
        key = { hdr.tag.destination_host: exact @name("host"); }
        actions = { to_host; discard; }
        const default_action = discard();
        counters = deliver_counter;
        size = HOSTS;
    }

    apply {
        if (meta.stage == STAGE_LEAVE) {
            if (meta.out_port != TO_HOST) {
                std.egress_spec = meta.out_port;
            } else {
                deliver.apply();
            }
        } else if (meta.stage == STAGE_CHAIN && meta.enters_middlebox == 1) {
            std.egress_spec = MIDDLEBOX_PORT;
        } else if (NEEDS_ANOTHER_PASS(meta.stage)) {
            std.egress_spec = LOOP_PORT;
        } else if (meta.stage == STAGE_REPORT) {
            std.egress_spec = CPU_PORT;
            hdr.packet_in = {hdr.tag.label, hdr.tag.microflow};
        } else if (meta.stage == STAGE_ANSWER) {
            std.egress_spec = std.ingress_port;
            hdr.tag.setInvalid();
        } else if (meta.stage == STAGE_HAND_OFF &&
                   meta.length + HANDOFF_BYTES <= meta.arrival_length + MAX_GROWTH_BYTES) {
            std.egress_spec = meta.attached_port;
            hdr.tag.ether_type = TYPE_HANDOFF;
        } else {
            discard();
        }
    }
}
