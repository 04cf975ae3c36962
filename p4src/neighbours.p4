// Answers a host's ARP request or neighbour solicitation, for any address, with one MAC address.
// The first switch overwrites MAC addresses, so any will do.

const bit<48> SWITCH_MAC = 0x020000000000;
const bit<16> SOLICITATION = 0x8700;

control Neighbours(inout headers_t hdr, inout metadata_t meta) {
    apply {
        // A host that only announces or tests an address of its own gets no answer.
        meta.stage = STAGE_DROP;
        if (hdr.arp.isValid()) {
            if (hdr.arp.operation == 1 && hdr.arp.sender != 0 && hdr.arp.sender != hdr.arp.target) {
                bit<32> asked = hdr.arp.target;
                hdr.delivery = {hdr.arp.sender_mac, 0x0200, 0, 0, TYPE_ARP};
                hdr.arp.operation = 2;
                hdr.arp.target_mac = hdr.arp.sender_mac;
                hdr.arp.target = hdr.arp.sender;
                hdr.arp.sender_mac = SWITCH_MAC;
                hdr.arp.sender = asked;
                meta.stage = STAGE_ANSWER;
            }
        } else if (hdr.ipv6.source != 0) {
            hdr.delivery = {hdr.discovery.mac, 0x0200, 0, 0, TYPE_IPV6};
            hdr.ipv6.destination = hdr.ipv6.source;
            hdr.ipv6.source = hdr.discovery.target;
            hdr.discovery.type_and_code = 0x8800;
            hdr.discovery.flags = 0x60000000;  // solicited, override
            hdr.discovery.option = 0x0201;
            hdr.discovery.mac = SWITCH_MAC;
            meta.stage = STAGE_ANSWER;
        }
    }
}
