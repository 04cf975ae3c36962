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
#include "attachment.p4"
#include "neighbours.p4"
#include "connection.p4"
#include "pinning.p4"
#include "sharing.p4"
#include "classifier.p4"
#include "steering.p4"
#include "shortest_paths.p4"
#include "compressor.p4"
#include "tunnel.p4"
#include "standard_tunnel.p4"
#include "padding.p4"
#include "middlebox.p4"
#include "restorer.p4"
#include "undo.p4"
#include "departure.p4"
#include "checksums.p4"

control SteerIngress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    Arrival() arrival;
    Probing() probing;
    Attachment() attachment;
    Neighbours() neighbours;
    Classifier() classifier;
    Steering() steering;
    ShortestPaths() shortest_paths;
    Middlebox() middlebox;
    Restorer() restorer;
    Undo() undo;
    Remember() remember;
    Departure() departure;

    apply {
        meta.length = (length_t)std.packet_length;
        if (meta.stage == STAGE_ARRIVE && hdr.tag.isValid() && hdr.tag.ether_type == TYPE_PROBE) {
            probing.apply(hdr, meta, std);
        } else if (meta.stage == STAGE_ARRIVE) {
            arrival.apply(hdr, meta, std);
            if (meta.from_host == 1) {
                if (hdr.arp.isValid() ||
                    (hdr.discovery.isValid() && hdr.discovery.type_and_code == SOLICITATION)) {
                    neighbours.apply(hdr, meta);
                } else {
                    classifier.apply(hdr, meta);
                }
            } else if (meta.from_middlebox == 1) {
                attachment.apply(hdr, meta);
            }
            if (meta.stage == STAGE_ARRIVE) {
                if (hdr.tag.label == NO_MACROFLOW) {
                    shortest_paths.apply(hdr, meta);
                } else {
                    steering.apply(hdr, meta);
                }
            }
        } else if (meta.stage == STAGE_CHAIN) {
            middlebox.apply(hdr, meta, std);
        } else if (meta.stage != STAGE_REMEMBER) {
            restorer.apply(hdr, meta);
        }
        if (meta.stage == STAGE_LEAVE && meta.out_port == TO_HOST) {
            undo.apply(hdr, meta);
        }
        if ((meta.stage == STAGE_LEAVE && meta.out_port == TO_HOST) ||
            meta.stage == STAGE_REMEMBER) {
            remember.apply(hdr, meta);
        }
        departure.apply(hdr, meta, std);
    }
}

control SteerEgress(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std) {
    apply {
        if (NEEDS_ANOTHER_PASS(meta.stage)) {
            recirculate_preserving_field_list(NEXT_PASS);
        }
    }
}

V1Switch(SteerParser(), NoChecksum(), SteerIngress(), SteerEgress(), Checksums(), SteerDeparser())
main;
