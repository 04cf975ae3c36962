// Forwards traffic that belongs to no macroflow.

control ShortestPaths(in headers_t hdr, inout metadata_t meta) {
    direct_counter(CounterType.packets_and_bytes) route_counter;

    bit<32> destination = hdr.tag.microflow[31:0];

    action next_hop(port_t port) {
        meta.out_port = port;
        meta.stage = STAGE_LEAVE;
    }

    table route {
        key = { destination: lpm @name("destination"); }
        actions = { next_hop; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = route_counter;
        size = ROUTES;
    }

    apply {
        meta.stage = STAGE_DROP;
        route.apply();
    }
}
