// A controller's test of a link or of the middlebox. The frame names a port in its tag.
//
// A link's probe is sent back by the far switch, so it depends on no other controller. Probes pass
// no port counter, and a host's port has no entry to let one in.

control Probing(inout headers_t hdr, inout metadata_t meta, in standard_metadata_t std) {
    action answer() {
        meta.stage = hdr.tag.step == 1 ? STAGE_REPORT : STAGE_LEAVE;
        meta.out_port = std.ingress_port;
        hdr.tag.step = 1;
    }

    action ignore() {
        meta.stage = STAGE_DROP;
    }

    table probe {
        key = { std.ingress_port: exact @name("port"); }
        actions = { answer; @defaultonly ignore; }
        const default_action = ignore();
        size = PORTS;
    }

    apply {
        if (hdr.packet_out.isValid()) {
            hdr.packet_out.setInvalid();
            meta.out_port = (port_t)hdr.tag.microflow;
            meta.enters_middlebox = 1;
            meta.stage = meta.out_port == TO_HOST ? STAGE_CHAIN : STAGE_LEAVE;
        } else {
            probe.apply();
        }
    }
}
