// Applies one function of a macroflow's chain, and asks for another pass until it is finished.

control Middlebox(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    // Counts what enters each function.
    direct_counter(CounterType.packets_and_bytes) chain_counter;

    Compressor() compressor;
    Tunnel() tunnel;
    Padding() padding;

    length_t target = 0;
    length_t tunnel_reserve = 0;

    action inspect(mark_t function) {
        EXTEND_TRAIL(function);
        meta.step = meta.step + 1;
    }

    // A step of its own, because only a new pass can count what the last function left.
    action finish() {
        hdr.tag.processed = 1;
        meta.stage = STAGE_LEAVE;
    }

    action compress(mark_t function, ratio_t ratio) {
        inspect(function);
        bit<48> scaled = ((bit<48>)std.packet_length * (bit<48>)ratio + 0x8000) >> 16;
        target = scaled > 0x3fff ? 0x3fff : (length_t)scaled;
    }

    action encapsulate(mark_t function, ratio_t ratio, bit<10> overhead, length_t reserve) {
        compress(function, ratio);
        target = target + (length_t)overhead;
        tunnel_reserve = reserve;
    }

    // A frame never leaves a middlebox with part of its chain.
    action no_function() {
        meta.stage = STAGE_DROP;
    }

    table chain {
        key = {
            hdr.tag.label: exact @name("label");
            meta.step: exact @name("step");
        }
        actions = { compress; encapsulate; inspect; finish; no_function; }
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
                    compress: {
                        compressor.apply(hdr, meta, (length_t)std.packet_length, target);
                    }
                    encapsulate: {
                        tunnel.apply(hdr, meta, (length_t)std.packet_length, target, tunnel_reserve);
                    }
                }
            }
        }
        if (meta.padding != 0) {
            padding.apply(hdr, meta.padding);
        }
    }
}
