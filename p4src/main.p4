// p4steer's switch program. docs/pipeline.md describes the tables and the frame formats.
//
// A frame's first pass through a switch picks its way out. Each function of a chain, and each layer
// undone at the exit, then takes one recirculated pass, so it sees the bytes that the last one left.

#include <core.p4>
#include <v1model.p4>

#include "sizes.p4"
#include "headers.p4"
#include "parser.p4"
#include "deparser.p4"
#include "arrival.p4"
#include "probing.p4"
#include "classifier.p4"
#include "steering.p4"
#include "shortest_paths.p4"
#include "compressor.p4"
#include "tunnel.p4"
#include "padding.p4"
#include "middlebox.p4"
#include "restorer.p4"
#include "departure.p4"

control SteerIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Arrival() arrival;
    Probing() probing;
    Classifier() classifier;
    Steering() steering;
    ShortestPaths() shortest_paths;
    Middlebox() middlebox;
    Restorer() restorer;
    Departure() departure;

    apply {
        if (meta.stage == STAGE_ARRIVE && hdr.tag.isValid() && hdr.tag.ether_type == TYPE_PROBE) {
            probing.apply(hdr, meta, std);
        } else if (meta.stage == STAGE_ARRIVE) {
            arrival.apply(hdr, meta, std);
            if (meta.from_host == 1) {
                classifier.apply(hdr, meta);
            }
            if (meta.stage != STAGE_DROP) {
                if (hdr.tag.label == NO_MACROFLOW) {
                    shortest_paths.apply(hdr, meta);
                } else {
                    steering.apply(hdr, meta);
                }
            }
        } else if (meta.stage == STAGE_CHAIN) {
            middlebox.apply(hdr, meta, std);
        } else {
            restorer.apply(hdr, meta, std);
        }
        departure.apply(hdr, meta, std);
    }
}

control SteerEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (meta.stage == STAGE_CHAIN || meta.stage == STAGE_RESTORE) {
            recirculate_preserving_field_list(NEXT_PASS);
        }
    }
}

// No IP header is ever changed, so there is no checksum to verify or update.
control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {}
}

V1Switch(SteerParser(), NoChecksum(), SteerIngress(), SteerEgress(), NoChecksum(), SteerDeparser())
main;
