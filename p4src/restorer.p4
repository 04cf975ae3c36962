// Undoes the outermost layer of a frame that is leaving for a host.

control Restorer(inout headers_t hdr, inout metadata_t meta) {
    apply {
        meta.stage = STAGE_LEAVE;
        if (hdr.inner.isValid()) {
            hdr.tag.ether_type = hdr.inner.ether_type;
            meta.length = meta.length - (length_t)meta.overhead;
            hdr.inner.setInvalid();
        } else if (hdr.tunnel.isValid()) {
            meta.length = meta.length - TUNNEL_BYTES - hdr.tunnel.padding;
            hdr.tag.ether_type = hdr.tunnel.inner_type;
            hdr.tunnel.setInvalid();
        } else if (hdr.compressed.isValid() && hdr.block0.isValid()) {
            meta.length = meta.length - COMPRESSED_BYTES - hdr.compressed.padding;
#define PUT_BACK(N, BEFORE) \
            if (meta.left_out & (16w1 << BEFORE) != 0) { \
                hdr.block##N = {0}; \
                meta.length = meta.length + BLOCK_BYTES; \
                if (hdr.compressed.repeat_map & (16w1 << BEFORE) != 0 && \
                    hdr.block##BEFORE.isValid()) { \
                    hdr.block##N.data = hdr.block##BEFORE.data; \
                } \
            }
            FOR_BLOCKS(PUT_BACK)
            hdr.tag.ether_type = hdr.compressed.inner_type;
            hdr.compressed.setInvalid();
            // No compressor of ours makes such a frame, but it must not abort the switch.
            if (meta.length > meta.arrival_length + MAX_GROWTH_BYTES) {
                meta.stage = STAGE_DROP;
            }
        } else if (meta.overhead != 0 || !IS_IP(hdr.tag.ether_type)) {
            // An IP packet is one that its compressor left as it was. This is something else.
            meta.stage = STAGE_DROP;
        }
    }
}
