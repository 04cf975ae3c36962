// Applies one function of a macroflow's chain, and asks for another pass until it is finished.

control Middlebox(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    // Counts what enters each function.
    direct_counter(CounterType.packets_and_bytes) chain_counter;

    Compressor() compressor;
    Tunnel() tunnel;
    StandardTunnel() standard_tunnel;
    Padding() padding;

    length_t target = 0;
    length_t tunnel_reserve = 0;
    tunnel_ends_t ends = {0, 0, 0};

    action inspect(mark_t function) {
        EXTEND_TRAIL(function);
        hdr.tag.step = hdr.tag.step + 1;
    }

    // A step of its own, because only a new pass can count what the last function left.
    action finish() {
        meta.stage = STAGE_LEAVE;
    }

    action compress(mark_t function, ratio_t ratio) {
        inspect(function);
        bit<48> scaled = ((bit<48>)std.packet_length * (bit<48>)ratio + 0x8000) >> 16;
        target = scaled > 0x3fff ? 0x3fff : (length_t)scaled;
    }

    // The exit must be able to grow the frame back to the longest that it has been, and here that
    // was before it last arrived. It was at most "peak_ratio" times as long as now, plus "slack".
    action compress_again(mark_t function, ratio_t ratio, ratio_t peak_ratio, length_t slack) {
        compress(function, ratio);
        bit<48> peak = ((bit<48>)std.packet_length * (bit<48>)peak_ratio + 0x8000) >> 16;
        peak = peak + (bit<48>)slack;
        peak = peak > 0x3fff ? 0x3fff : peak;
        bool is_too_short = target + MAX_GROWTH_BYTES < (length_t)peak;
        target = is_too_short ? (length_t)peak - MAX_GROWTH_BYTES : target;
    }

    action encapsulate(mark_t function, ratio_t ratio, bit<10> overhead, length_t reserve) {
        compress(function, ratio);
        target = target + (length_t)overhead;
        tunnel_reserve = reserve;
    }

#define STANDARD_TUNNEL(NAME, PORT) \
    action NAME(mark_t function, bit<32> source, bit<32> destination) { \
        inspect(function); \
        ends = {source, destination, PORT}; \
    }
    STANDARD_TUNNEL(vxlan, PORT_VXLAN)
    STANDARD_TUNNEL(geneve, PORT_GENEVE)
    STANDARD_TUNNEL(gre, 0)

    // The trail and the step move on only when the frame comes back.
    action hand_off(mark_t function, port_t port) {
        hdr.handoff = {hdr.tag.ether_type, function, 0, 0, meta.out_port};
        meta.attached_port = port;
        meta.stage = STAGE_HAND_OFF;
    }

    // A frame never leaves a middlebox with part of its chain.
    action no_function() {
        meta.stage = STAGE_DROP;
    }

    table chain {
        key = {
            hdr.tag.label: exact @name("label");
            hdr.tag.step: exact @name("step");
        }
        actions = {
            compress; compress_again; encapsulate; vxlan; geneve; gre; hand_off; inspect;
            finish; no_function;
        }
        const default_action = no_function();
        counters = chain_counter;
        size = CHAIN_STEPS;
    }

    action out_of_order() {
        meta.stage = STAGE_DROP;
    }

    // An entry here breaks the middlebox, for experiments with failures.
    table outage {
        key = { hdr.tag.label: ternary @name("label"); }
        actions = { out_of_order; @defaultonly NoAction; }
        const default_action = NoAction();
        size = 16;
    }

    apply {
        if (outage.apply().miss) {
            if (hdr.tag.ether_type == TYPE_PROBE) {
                meta.stage = STAGE_REPORT;
            } else {
                switch (chain.apply().action_run) {
                    compress:
                    compress_again: {
                        compressor.apply(hdr, meta, (length_t)std.packet_length, target);
                    }
                    encapsulate: {
                        tunnel.apply(hdr, meta, (length_t)std.packet_length, target, tunnel_reserve);
                    }
                    vxlan:
                    geneve:
                    gre: {
                        standard_tunnel.apply(hdr, meta, ends);
                    }
                }
            }
        }
        if (meta.padding != 0) {
            padding.apply(hdr, meta.padding);
        }
    }
}
