// Goes on with a frame that an attached middlebox has given back.

control Attachment(inout headers_t hdr, inout metadata_t meta) {
    apply {
        meta.stage = STAGE_DROP;
        if (hdr.handoff.isValid()) {
            hdr.tag.ether_type = hdr.handoff.inner_type;
            meta.out_port = hdr.handoff.out_port;
            meta.undone = hdr.handoff.undone;
            // peak_length keeps the handoff's bytes, which the undo at the exit will need again.
            meta.length = meta.length - HANDOFF_BYTES;
            meta.stage = STAGE_LEAVE;
            if (hdr.handoff.is_undo == 0) {
                EXTEND_TRAIL(hdr.handoff.function);
                hdr.tag.step = hdr.tag.step + 1;
                meta.stage = STAGE_CHAIN;
            }
            hdr.handoff.setInvalid();
        }
    }
}
