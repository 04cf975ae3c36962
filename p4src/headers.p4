// Frame formats, and the state that a frame carries through a switch.

typedef bit<9> port_t;
typedef bit<16> label_t;   // a macroflow, or one route of a shared one
typedef bit<6> host_t;     // a host's number on its switch
typedef bit<16> mark_t;    // a link or a function, as the trail records it
typedef bit<16> length_t;  // bytes
typedef bit<24> ratio_t;   // in 65,536ths
typedef bit<5> step_t;     // how many functions of its chain a frame has had
typedef bit<40> microflow_t;
typedef bit<16> connection_t;  // the top of a hash that both directions share
typedef bit<16> site_t;    // the middleboxes of one flow's stateful functions
typedef bit<4> stage_t;

const port_t CPU_PORT = 510;
const port_t TO_HOST = 0;
// A recirculated frame still takes its turn at an egress port. At the first of these it waits for
// the middlebox, in the simulator. Nothing waits at the second.
const port_t MIDDLEBOX_PORT = 0;
const port_t LOOP_PORT = CPU_PORT;
const label_t NO_MACROFLOW = 0;
const site_t NO_SITE = 0;

const bit<16> TYPE_IPV4 = 0x0800;
const bit<16> TYPE_ARP = 0x0806;
const bit<16> TYPE_IPV6 = 0x86dd;
const bit<16> TYPE_HANDOFF = 0x88b7;
const bit<16> TYPE_TUNNEL = 0x88b5;  // IEEE 802's two EtherTypes for experiments
const bit<16> TYPE_COMPRESSED = 0x88b6;
const bit<16> TYPE_PROBE = 0x88cc;
const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;
const bit<8> PROTOCOL_GRE = 47;
const bit<8> PROTOCOL_ICMP6 = 58;
const bit<2> LOCAL_UNICAST = 0b10;

const stage_t STAGE_ARRIVE = 0;
const stage_t STAGE_CHAIN = 1;
const stage_t STAGE_RESTORE = 2;
const stage_t STAGE_LEAVE = 3;
const stage_t STAGE_REPORT = 4;
const stage_t STAGE_DROP = 5;
const stage_t STAGE_DECAPSULATE = 6;
const stage_t STAGE_HAND_OFF = 7;
const stage_t STAGE_ANSWER = 8;
const stage_t STAGE_REMEMBER = 9;

// Between switches the two MAC addresses hold the steering state, which so costs no bytes.
// Without a macroflow, "microflow" is the address that shortest paths lead to.
header tag_t {
    step_t step;
    bit<1> reported;
    bit<2> first_kind;
    microflow_t microflow;
    host_t destination_host;
    bit<2> second_kind;
    bit<8> hops_left;
    label_t label;
    mark_t trail;
    bit<16> ether_type;
}

// Goes with a frame to an attached middlebox, which gives it back unchanged but for inner_type.
header handoff_t {
    bit<16> inner_type;
    mark_t function;
    bit<1> is_undo;
    bit<6> undone;
    port_t out_port;
}

// The Ethernet header that a host gets: the source address tells it where the frame has been.
header delivery_t {
    bit<48> destination;
    bit<16> source_prefix;
    label_t label;
    mark_t trail;
    bit<16> ether_type;
}

header ipv4_t {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> length;
    bit<16> identification;
    bit<2> flags;
    bit<14> fragment;  // "more fragments" and the offset
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
}

header ipv4_options_t {
    varbit<320> options;
}

header ipv6_t {
    bit<32> version_to_flow_label;
    bit<16> length;
    bit<8> next_header;
    bit<8> hop_limit;
    bit<128> source;
    bit<128> destination;
}

header extension_t {
    bit<8> next_header;
    bit<8> length;
    varbit<1008> options;
}

header arp_t {
    bit<48> kinds_and_lengths;
    bit<16> operation;
    bit<48> sender_mac;
    bit<32> sender;
    bit<48> target_mac;
    bit<32> target;
}

// A neighbour solicitation or advertisement, with its one option.
header discovery_t {
    bit<16> type_and_code;
    bit<16> checksum;
    bit<32> flags;
    bit<128> target;
    bit<16> option;
    bit<48> mac;
}

header udp_t {
    bit<16> source;
    bit<16> destination;
    bit<16> length;
    bit<16> checksum;
}

// VXLAN's or Geneve's header, and the Ethernet addresses of the frame inside.
header overlay_t {
    bit<32> flags;
    bit<24> network;
    bit<8> reserved;
    bit<48> destination;
    bit<48> source;
}

header gre_t {
    bit<16> flags;
}

// The last two bytes of every standard tunnel's headers.
header inner_type_t {
    bit<16> ether_type;
}

header ports_t {
    bit<16> source;
    bit<16> destination;
}

header tunnel_t {
    bit<16> inner_type;
    length_t padding;
}

// Bit n - 1 of a map says that block n was left out.
header compressed_t {
    bit<16> inner_type;
    length_t padding;
    bit<16> zero_map;
    bit<16> repeat_map;
}

header block_t {
    bit<(8 * BLOCK_BYTES)> data;
}

#define PAD_TYPE(BYTES) header pad##BYTES##_t { bit<(8 * BYTES)> zeros; }
FOR_PADS(PAD_TYPE)

// A flow request: the microflow that missed the admission table.
@controller_header("packet_in")
header packet_in_t {
    label_t label;
    microflow_t microflow;
}

// Releases a frame to the directing rules of a macroflow.
@controller_header("packet_out")
header packet_out_t {
    label_t label;
}

#define PAD_FIELD(BYTES) pad##BYTES##_t pad##BYTES;
#define BLOCK_FIELD(N, BEFORE) block_t block##N;

struct headers_t {
    packet_in_t packet_in;
    packet_out_t packet_out;
    delivery_t delivery;
    tag_t tag;
    handoff_t handoff;
    ipv4_t outer_ipv4;
    udp_t outer_udp;
    overlay_t overlay;
    gre_t gre;
    inner_type_t inner;
    tunnel_t tunnel;
    compressed_t compressed;
    FOR_PADS(PAD_FIELD)
    block_t block0;
    FOR_BLOCKS(BLOCK_FIELD)
    arp_t arp;
    ipv4_t ipv4;
    ipv4_options_t ipv4_options;
    ipv6_t ipv6;
    extension_t extension0;
    extension_t extension1;
    discovery_t discovery;
    ports_t ports;
}

const bit<8> NEXT_PASS = 1;

struct metadata_t {
    @field_list(NEXT_PASS) stage_t stage;
    @field_list(NEXT_PASS) port_t out_port;
    @field_list(NEXT_PASS) bit<6> undone;  // entries of the undo table so far
    @field_list(NEXT_PASS) bit<8> overhead;  // of the standard tunnel that the next pass takes off
    @field_list(NEXT_PASS) length_t arrival_length;
    @field_list(NEXT_PASS) length_t peak_length;
    @field_list(NEXT_PASS) bit<48> arrival_us;  // a later pass has no timestamp of its own
    length_t length;  // as this pass has left it so far
    bit<1> from_host;
    bit<1> from_middlebox;
    bit<1> enters_middlebox;
    bit<8> protocol;
    port_t attached_port;
    bit<16> left_out;  // the blocks that the parser must not look for
    length_t padding;
}

#define NEEDS_ANOTHER_PASS(STAGE) \
    (STAGE == STAGE_CHAIN || STAGE == STAGE_RESTORE || STAGE == STAGE_DECAPSULATE || \
     STAGE == STAGE_REMEMBER)
#define IS_IP(TYPE) (TYPE == TYPE_IPV4 || TYPE == TYPE_IPV6)

// One round of a hash: stirs 64 more bits into it.
#define MIX(HASH, WORD) HASH = (HASH ^ (WORD)) * 64w0x9e3779b97f4a7c15; HASH = HASH ^ (HASH >> 32)

// The trail is a digest of the links and functions that a frame has passed, in order.
#define EXTEND_TRAIL(MARK) hdr.tag.trail = hdr.tag.trail * 40503 + (MARK)
