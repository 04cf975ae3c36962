// Emits the valid headers in the order of headers_t.

control SteerDeparser(packet_out packet, in headers_t hdr) {
    apply {
        packet.emit(hdr);
    }
}
