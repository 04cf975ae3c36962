// Parses only what this pass needs. A frame may end early: what is missing stays invalid, and the
// bytes that remain travel on as payload.

parser SteerParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t std) {
    state start {
        transition select(meta.stage, std.ingress_port) {
            (STAGE_CHAIN, _): chain_pass;
            (STAGE_RESTORE, _): restore_pass;
            (_, CPU_PORT): released;
            default: arrival;
        }
    }

    state released {
        packet.extract(hdr.packet_out);
        packet.extract(hdr.tag);
        transition accept;
    }

    state arrival {
        packet.extract(hdr.tag);
        transition select(hdr.tag.ether_type) {
            TYPE_IPV4: ipv4;
            default: accept;
        }
    }

    state ipv4 {
        packet.extract(hdr.ipv4);
        transition select(hdr.ipv4.ihl, hdr.ipv4.fragment_offset, hdr.ipv4.protocol) {
            (5, 0, PROTOCOL_TCP): ports;
            (5, 0, PROTOCOL_UDP): ports;
            default: accept;
        }
    }

    state ports {
        packet.extract(hdr.ports);
        transition accept;
    }

    state chain_pass {
        packet.extract(hdr.tag);
        packet.extract(hdr.block0);
#define EXTRACT_BLOCK(N, BEFORE) packet.extract(hdr.block##N);
        FOR_BLOCKS(EXTRACT_BLOCK)
        transition accept;
    }

    state restore_pass {
        packet.extract(hdr.tag);
        transition select(hdr.tag.ether_type) {
            TYPE_TUNNEL: tunnel;
            TYPE_COMPRESSED: compressed;
            default: accept;
        }
    }

    state tunnel {
        packet.extract(hdr.tunnel);
        packet.advance((bit<32>)hdr.tunnel.padding << 3);
        transition accept;
    }

    state compressed {
        packet.extract(hdr.compressed);
        packet.advance((bit<32>)hdr.compressed.padding << 3);
        packet.extract(hdr.block0);
        meta.left_out = hdr.compressed.zero_map | hdr.compressed.repeat_map;
        transition after_block0;
    }

#define EXTRACT_IF_KEPT(N, BEFORE) \
    state after_block##BEFORE { \
        transition select(meta.left_out) { \
            0 &&& (16w1 << BEFORE): kept_block##N; \
            default: after_block##N; \
        } \
    } \
    state kept_block##N { \
        packet.extract(hdr.block##N); \
        transition after_block##N; \
    }
    FOR_BLOCKS(EXTRACT_IF_KEPT)

    state after_block16 {
        transition accept;
    }
}
