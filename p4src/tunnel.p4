// Encapsulation: a tunnel header, padded so that the frame has the target length.

control Tunnel(inout headers_t hdr, inout metadata_t meta, in length_t length, in length_t target,
               in length_t reserve) {
    apply {
        // "reserve" is the room that the chain's later tunnels need for their own headers.
        bit<32> longest = (bit<32>)meta.arrival_length + MAX_GROWTH_BYTES;
        if (longest > MAX_FRAME_BYTES) {
            longest = MAX_FRAME_BYTES;
        }
        bit<32> bare = (bit<32>)length + TUNNEL_BYTES;
        if (bare + (bit<32>)reserve <= longest) {
            bit<32> padded = (bit<32>)target;
            if (padded + (bit<32>)reserve > longest) {
                padded = longest - (bit<32>)reserve;
            }
            if (padded < bare) {
                padded = bare;
            }
            // A compressor may have made more room than the padding's pieces add up to.
            if (padded > bare + 511) {
                padded = bare + 511;
            }
            meta.padding = (length_t)(padded - bare);
            hdr.tunnel = {hdr.tag.ether_type, meta.padding};
            hdr.tag.ether_type = TYPE_TUNNEL;
            if ((length_t)padded > meta.peak_length) {
                meta.peak_length = (length_t)padded;
            }
        }
    }
}
