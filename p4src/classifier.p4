// Finds the macroflow of a host's packet. The whole tag is overwritten and only IPv4 is let in, so
// nothing that a host sends can pass for processed or admitted.

control Classifier(inout headers_t hdr, inout metadata_t meta) {
    direct_counter(CounterType.packets_and_bytes) classify_counter;

    action join(label_t label) {
        hdr.tag.label = label;
    }

    action reject() {
        meta.stage = STAGE_DROP;
    }

    // The rule sits on the macroflow's source switch, so a forged source address does not avoid it.
    // A standing rule lets in traffic for the hosts' own addresses, with no label. An address whose
    // macroflow has ended matches nothing, so its packets are never delivered unprocessed.
    table classify {
        key = { hdr.ipv4.destination: ternary @name("destination"); }
        actions = { join; reject; }
        const default_action = reject();
        counters = classify_counter;
        size = MACROFLOW_RULES;
    }

    apply {
        if (hdr.ipv4.isValid()) {
            hdr.tag.source_host = hdr.ipv4.source[13:8];
            hdr.tag.address_kind = 0b10;
            hdr.tag.destination_host = hdr.ipv4.destination[13:8];
            hdr.tag.processed = 0;
            hdr.tag.reported = 0;
            hdr.tag.trail = 1;
            hdr.tag.hops_left = MAX_HOPS;
            hdr.tag.protocol = hdr.ipv4.protocol;
            hdr.tag.source_port = hdr.ports.isValid() ? hdr.ports.source : 0;
            hdr.tag.destination_port = hdr.ports.isValid() ? hdr.ports.destination : 0;
            classify.apply();
        } else {
            meta.stage = STAGE_DROP;
        }
    }
}
