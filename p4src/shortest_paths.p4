// Forwards traffic that belongs to no macroflow.

control ShortestPaths(in headers_t hdr, inout metadata_t meta) {
    direct_counter(CounterType.packets_and_bytes) route_counter;

    action next_hop(port_t port) {
        meta.out_port = port;
        meta.stage = STAGE_LEAVE;
    }

    table route {
        key = { hdr.ipv4.destination: lpm @name("destination"); }
        actions = { next_hop; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = route_counter;
        size = ROUTES;
    }

    apply {
        meta.stage = STAGE_DROP;
        if (hdr.ipv4.isValid()) {
            route.apply();
        }
    }
}
