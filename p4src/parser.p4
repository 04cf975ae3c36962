// Parses only what this pass needs. A frame may end early: what is missing stays invalid, and the
// bytes that remain travel on as payload.

parser SteerParser(packet_in packet, out headers_t hdr, inout metadata_t meta,
                   inout standard_metadata_t std) {
    state start {
        transition select(meta.stage, std.ingress_port) {
            (STAGE_CHAIN, _): chain_pass;
            (STAGE_RESTORE, _): restore_pass;
            (STAGE_DECAPSULATE, _): decapsulate_pass;
            (STAGE_REMEMBER, _): arrival;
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
            TYPE_IPV6: ipv6;
            TYPE_ARP: arp;
            TYPE_HANDOFF: handoff;
            default: accept;
        }
    }

    state handoff {
        packet.extract(hdr.handoff);
        transition accept;
    }

    state arp {
        packet.extract(hdr.arp);
        transition accept;
    }

    // Only the first fragment has ports, so none is taken to have any.
    state ipv4 {
        packet.extract(hdr.ipv4);
        meta.protocol = hdr.ipv4.protocol;
        transition select(hdr.ipv4.fragment, hdr.ipv4.ihl) {
            (0, 5): transport;
            (0, 6 &&& 14): ipv4_options;
            (0, 8 &&& 8): ipv4_options;
            default: accept;
        }
    }

    state ipv4_options {
        packet.extract(hdr.ipv4_options, ((bit<32>)hdr.ipv4.ihl - 5) << 5);
        transition transport;
    }

    state ipv6 {
        packet.extract(hdr.ipv6);
        meta.protocol = hdr.ipv6.next_header;
        transition select(hdr.ipv6.next_header, hdr.ipv6.hop_limit, hdr.ipv6.length) {
            (PROTOCOL_ICMP6, 255, 32): discovery;
            default: before_extension0;
        }
    }

    // Hop-by-hop options, routing, or destination options.
#define EXTRACT_EXTENSION(N, NEXT) \
    state before_extension##N { \
        transition select(meta.protocol) { \
            0: extension##N; \
            43: extension##N; \
            60: extension##N; \
            default: transport; \
        } \
    } \
    state extension##N { \
        packet.extract(hdr.extension##N, ((bit<32>)packet.lookahead<bit<16>>()[7:0] << 6) + 48); \
        meta.protocol = hdr.extension##N.next_header; \
        transition NEXT; \
    }
    EXTRACT_EXTENSION(0, before_extension1)
    EXTRACT_EXTENSION(1, transport)

    state discovery {
        packet.extract(hdr.discovery);
        transition accept;
    }

    state transport {
        transition select(meta.protocol) {
            PROTOCOL_TCP: ports;
            PROTOCOL_UDP: ports;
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

    state decapsulate_pass {
        packet.extract(hdr.tag);
        packet.advance(((bit<32>)meta.overhead - 2) << 3);
        packet.extract(hdr.inner);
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
