// Ends a pass: sends the frame to a switch, a host or the controller, or round again.

control Departure(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    direct_counter(CounterType.packets_and_bytes) deliver_counter;

    action to_host(port_t port, bit<48> mac) {
        std.egress_spec = port;
        hdr.delivery = {mac, 0x0200, hdr.tag.label, hdr.tag.trail, TYPE_IPV4};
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
            } else if (hdr.tag.ether_type == TYPE_IPV4) {
                deliver.apply();
            } else {
                meta.stage = STAGE_RESTORE;
                std.egress_spec = LOOP_PORT;
            }
        } else if (meta.stage == STAGE_CHAIN) {
            std.egress_spec = meta.step == 0 ? MIDDLEBOX_PORT : LOOP_PORT;
        } else if (meta.stage == STAGE_REPORT) {
            std.egress_spec = CPU_PORT;
            hdr.packet_in = {
                hdr.tag.label, (bit<8>)hdr.tag.source_host, (bit<8>)hdr.tag.destination_host,
                hdr.tag.protocol, hdr.tag.source_port, hdr.tag.destination_port
            };
        } else if (meta.stage == STAGE_DROP) {
            discard();
        }
    }
}
