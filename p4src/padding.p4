// Adds zero bytes behind a layer's header. P4 cannot make a field of a computed length, so the
// length is put together from powers of two.

control Padding(inout headers_t hdr, in length_t bytes) {
    apply {
#define ADD_PAD(BYTES) if (bytes & BYTES != 0) { hdr.pad##BYTES = {0}; }
        FOR_PADS(ADD_PAD)
    }
}
