// Frame formats, and the state that a frame carries through a switch.

typedef bit<9> port_t;
typedef bit<16> label_t;   // a macroflow
typedef bit<6> host_t;     // a host's number on its switch
typedef bit<16> mark_t;    // a link or a function, as the trail records it
typedef bit<16> length_t;  // bytes
typedef bit<24> ratio_t;   // in 65,536ths
typedef bit<3> stage_t;

const port_t CPU_PORT = 510;
const port_t TO_HOST = 0;
// A recirculated frame still takes its turn at an egress port. At the first of these it waits for
// the middlebox, in the simulator. Nothing waits at the second.
const port_t MIDDLEBOX_PORT = 0;
const port_t LOOP_PORT = CPU_PORT;
const label_t NO_MACROFLOW = 0;

const bit<16> TYPE_IPV4 = 0x0800;
const bit<16> TYPE_TUNNEL = 0x88b5;  // IEEE 802's two EtherTypes for experiments
const bit<16> TYPE_COMPRESSED = 0x88b6;
const bit<16> TYPE_PROBE = 0x88cc;
const bit<8> PROTOCOL_TCP = 6;
const bit<8> PROTOCOL_UDP = 17;

const stage_t STAGE_ARRIVE = 0;
const stage_t STAGE_CHAIN = 1;
const stage_t STAGE_RESTORE = 2;
const stage_t STAGE_LEAVE = 3;
const stage_t STAGE_REPORT = 4;
const stage_t STAGE_DROP = 5;

// Between switches the two MAC addresses hold the steering state, which so costs no bytes.
header tag_t {
    host_t source_host;
    bit<2> address_kind;  // keeps the first address a local unicast one
    host_t destination_host;
    bit<1> processed;
    bit<1> reported;
    label_t label;
    mark_t trail;
    bit<8> hops_left;
    bit<8> protocol;
    bit<16> source_port;
    bit<16> destination_port;
    bit<16> ether_type;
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
    bit<43> tos_to_flags;
    bit<13> fragment_offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> source;
    bit<32> destination;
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
    bit<8> source_host;
    bit<8> destination_host;
    bit<8> protocol;
    bit<16> source_port;
    bit<16> destination_port;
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
    tunnel_t tunnel;
    compressed_t compressed;
    FOR_PADS(PAD_FIELD)
    block_t block0;
    FOR_BLOCKS(BLOCK_FIELD)
    ipv4_t ipv4;
    ports_t ports;
}

const bit<8> NEXT_PASS = 1;

struct metadata_t {
    @field_list(NEXT_PASS) stage_t stage;
    @field_list(NEXT_PASS) port_t out_port;
    @field_list(NEXT_PASS) bit<8> step;
    @field_list(NEXT_PASS) length_t arrival_length;
    @field_list(NEXT_PASS) length_t peak_length;
    bit<1> from_host;
    bit<16> left_out;  // the blocks that the parser must not look for
    length_t padding;
}

// The trail is a digest of the links and functions that a frame has passed, in order.
#define EXTEND_TRAIL(MARK) hdr.tag.trail = hdr.tag.trail * 40503 + (MARK)
