// Header stacks, a variable-length field, lookahead, parser errors and checksums.
#include <core.p4>
#include <v1model.p4>

error { TooOdd }
header ethernet_t { bit<112> all; }
header report_t { bit<8> fault; bit<8> bad_checksum; bit<16> length; }
header label_t { bit<7> value; bit<1> is_last; }
header options_t { bit<8> words; bit<16> checksum; varbit<48> rest; }
struct headers_t { ethernet_t ethernet; report_t report; label_t[3] labels; options_t options; }
struct nothing_t {}

parser Parse(packet_in packet, out headers_t h, inout nothing_t meta, inout standard_metadata_t std) {
    state start {
        packet.extract(h.ethernet);
        transition select(packet.lookahead<bit<2>>()) { 3: options; default: labels; }
    }
    state labels {
        packet.extract(h.labels.next);
        verify(h.labels.last.value != 5, error.TooOdd);
        transition select(h.labels.last.is_last) { 0: labels; 1: options; }
    }
    state options {
        packet.extract(h.options, (bit<32>)(packet.lookahead<bit<8>>() & 3) * 24);
        transition accept;
    }
}

control Verify(inout headers_t h, inout nothing_t meta) {
    apply {
        verify_checksum(h.options.isValid(), {h.options.words, h.options.rest}, h.options.checksum,
                        HashAlgorithm.csum16);
    }
}

control Inward(inout headers_t h, inout nothing_t meta, inout standard_metadata_t std) {
    apply {
        std.egress_spec = 2;
        h.report = {0, (bit<8>)std.checksum_error, 0};
        if (std.parser_error == error.PacketTooShort) { h.report.fault = 1; }
        if (std.parser_error == error.StackOutOfBounds) { h.report.fault = 2; }
        if (std.parser_error == error.HeaderTooShort) { h.report.fault = 3; }
        if (std.parser_error == error.TooOdd) { h.report.fault = 4; }
        if (h.labels[1].isValid()) {
            h.labels.pop_front(1);
        } else if (h.labels[0].isValid()) {
            h.labels.push_front(2);
            h.labels[0] = {9, 0};
        }
    }
}

control Outward(inout headers_t h, inout nothing_t meta, inout standard_metadata_t std) {
    apply { h.report.length = (bit<16>)std.packet_length; }
}

control Update(inout headers_t h, inout nothing_t meta) {
    apply {
        update_checksum_with_payload(h.options.isValid(), {h.options.words, h.options.rest},
                                     h.options.checksum, HashAlgorithm.csum16);
    }
}

control Deparse(packet_out packet, in headers_t h) { apply { packet.emit(h); } }

V1Switch(Parse(), Verify(), Inward(), Outward(), Update(), Deparse()) main;
