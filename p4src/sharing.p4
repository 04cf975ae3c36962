// Picks the route of a packet whose flow is shared among routes, or has a stateful function.
// A connection that is remembered keeps its site. Any other goes by its bucket: 8 bits of its hash.

control Sharing(inout headers_t hdr, inout metadata_t meta) {
    direct_counter(CounterType.packets_and_bytes) share_counter;

    Connection() hashing;
    Recall() recall;

    bit<8> bucket = 0;
    site_t chosen = NO_SITE;

    action take_route(label_t label) {
        hdr.tag.label = label;
    }

    action take_site(label_t label, site_t site) {
        take_route(label);
        chosen = site;
    }

    action no_route() {
        meta.stage = STAGE_DROP;
    }

    table share {
        key = {
            hdr.tag.label: exact @name("label");
            bucket: ternary @name("bucket");
        }
        actions = { take_route; take_site; no_route; }
        const default_action = no_route();
        counters = share_counter;
        size = SHARE_RULES;
    }

    apply {
        connection_t connection;
        bit<32> place;
        hashing.apply(hdr, connection);
        bucket = connection[15:8];
        recall.apply(hdr, meta, connection, place, chosen);
        if (chosen == NO_SITE) {
            share.apply();
        }
        if (chosen != NO_SITE) {
            connections.write(place, chosen ++ meta.arrival_us);
        }
    }
}
