// Finds the macroflow of a host's packet. The whole tag is overwritten and only IP is let in, so
// nothing that a host sends can pass for processed or admitted.

control Classifier(inout headers_t hdr, inout metadata_t meta) {
    direct_counter(CounterType.packets_and_bytes) classify_counter;

    Sharing() sharing;

    // An invalid header holds leftovers, so the keys are copies.
    bit<4> version = 0;
    bit<32> source = 0;
    bit<32> destination = 0;
    bit<128> source6 = 0;
    bit<128> destination6 = 0;
    bit<1> has_ports = 0;
    bit<16> source_port = 0;
    bit<16> destination_port = 0;
    bit<64> digest = 0;
    bool is_shared = false;

    // For one of our own addresses, which has its host's number in it.
    action join(label_t label) {
        hdr.tag.label = label;
        hdr.tag.destination_host = destination[13:8];
    }

    action join_matched(label_t label) {
        hdr.tag.label = label;
    }

    action join_shared(label_t label) {
        join(label);
        is_shared = true;
    }

    action join_matched_shared(label_t label) {
        join_matched(label);
        is_shared = true;
    }

    // Traffic of no macroflow, for an address of the user's: it goes where this one of ours does.
    action alias(bit<32> address) {
        destination = address;
        join(NO_MACROFLOW);
    }

    action reject() {
        meta.stage = STAGE_DROP;
    }

    // The rule sits on the macroflow's source switch, so a forged source address does not avoid it.
    // Standing rules let in traffic for the hosts' own addresses, with no label. An address whose
    // macroflow has ended matches nothing, so its packets are never delivered unprocessed.
    table classify {
        key = {
            version: ternary @name("version");
            source: ternary @name("source");
            destination: ternary @name("destination");
            source6: ternary @name("source6");
            destination6: ternary @name("destination6");
            meta.protocol: ternary @name("protocol");
            has_ports: ternary @name("has_ports");
            source_port: range @name("source_ports");
            destination_port: range @name("destination_ports");
        }
        actions = { join; join_matched; join_shared; join_matched_shared; alias; reject; }
        const default_action = reject();
        counters = classify_counter;
        size = MACROFLOW_RULES;
    }

    action owned_by(host_t host) {
        hdr.tag.destination_host = host;
    }

    // Which host of its last switch a matched packet is for, if not the first.
    table owner {
        key = {
            hdr.tag.label: exact @name("label");
            destination: ternary @name("destination");
            destination6: ternary @name("destination6");
        }
        actions = { owned_by; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MACROFLOW_RULES;
    }

    apply {
        if (hdr.ipv4.isValid()) {
            version = 4;
            source = hdr.ipv4.source;
            destination = hdr.ipv4.destination;
            MIX(digest, source ++ destination);
        } else if (hdr.ipv6.isValid()) {
            version = 6;
            source6 = hdr.ipv6.source;
            destination6 = hdr.ipv6.destination;
            MIX(digest, source6[127:64]);
            MIX(digest, source6[63:0]);
            MIX(digest, destination6[127:64]);
            MIX(digest, destination6[63:0]);
        }
        if (hdr.ports.isValid()) {
            has_ports = 1;
            source_port = hdr.ports.source;
            destination_port = hdr.ports.destination;
        }
        MIX(digest, (bit<64>)(has_ports ++ meta.protocol ++ destination_port));
        // p4c miscompiles a header that is set from a list with one of its own fields in it.
        bit<16> ether_type = hdr.tag.ether_type;
        hdr.tag = {
            0, 0, LOCAL_UNICAST, digest[63:24] + (microflow_t)source_port, 0, LOCAL_UNICAST,
            MAX_HOPS, NO_MACROFLOW, 1, ether_type
        };
        if (version == 0) {
            meta.stage = STAGE_DROP;
        } else {
            switch (classify.apply().action_run) {
                join_matched:
                join_matched_shared: {
                    owner.apply();
                }
            }
            if (is_shared) {
                sharing.apply(hdr, meta);
            }
            // A label with its top bit set is that of a macroflow's replies, which make no request.
            hdr.tag.reported = hdr.tag.label[15:15];
            if (hdr.tag.label == NO_MACROFLOW) {
                hdr.tag.microflow = (microflow_t)destination;
            }
        }
    }
}
