// Lossless compression: leaves out blocks that are all zero or repeat the block before them.
//
// It stops at the target length, which leaves something for a later compressor of the chain. Of the
// last block it keeps, as padding, the bytes that it did not need. A frame with no such block is
// left as it is.

control Compressor(inout headers_t hdr, inout metadata_t meta, in length_t length,
                   in length_t target) {
    apply {
        // The exit must be able to grow the frame back to the longest that it has been.
        length_t shortest = target;
        if (shortest + MAX_GROWTH_BYTES < meta.peak_length) {
            shortest = meta.peak_length - MAX_GROWTH_BYTES;
        }
        if (shortest < length) {
            length_t left = length + COMPRESSED_BYTES;
            bit<16> zero_map = 0;
            bit<16> repeat_map = 0;
#define LEAVE_OUT(N, BEFORE) \
            if (left > shortest && hdr.block##N.isValid() && \
                (hdr.block##N.data == 0 || hdr.block##N.data == hdr.block##BEFORE.data)) { \
                if (hdr.block##N.data == 0) { \
                    zero_map = zero_map | (16w1 << BEFORE); \
                } else { \
                    repeat_map = repeat_map | (16w1 << BEFORE); \
                } \
                hdr.block##N.setInvalid(); \
                left = left - BLOCK_BYTES; \
            }
            FOR_BLOCKS_BACKWARDS(LEAVE_OUT)
            if (left < length) {
                if (left < shortest) {
                    meta.padding = shortest - left;
                }
                hdr.compressed = {hdr.tag.ether_type, meta.padding, zero_map, repeat_map};
                hdr.tag.ether_type = TYPE_COMPRESSED;
            }
        }
    }
}
