// Table sizes and the limits of the frame formats.

// BMv2 allocates every entry when it loads the program, at about 150 bytes each.
const bit<32> PORTS = 512;
const bit<32> HOSTS = 64;
const bit<32> ROUTES = 1024;
const bit<32> MACROFLOW_RULES = 2048;
const bit<32> SHARE_RULES = 8192;
const bit<32> CHAIN_STEPS = 8192;
const bit<32> MICROFLOWS = 32768;
// The register cells that remember connections. control_plane/rules/cells.py has the same number.
const bit<32> CELLS = 65536;

// BMv2 aborts when a frame outgrows the length that it arrived with by more than this, however
// often it is recirculated.
#define MAX_GROWTH_BYTES 512
// What a link between switches carries: LINK_MTU in topologies/wiring.py. A split chain's tunnels
// can grow a frame in one switch after another.
#define MAX_FRAME_BYTES 2524

#define BLOCK_BYTES 32
#define TUNNEL_BYTES 4
#define COMPRESSED_BYTES 8
#define PACKET_OUT_BYTES 2
#define HANDOFF_BYTES 6
#define ETHERNET_BYTES 14
#define OVERLAY_BYTES 50
#define GRE_BYTES 24
#define MAX_HOPS 255

// X(block, the block before it), over the blocks that a compressor may leave out.
#define FOR_BLOCKS(X) \
    X(1, 0) X(2, 1) X(3, 2) X(4, 3) X(5, 4) X(6, 5) X(7, 6) X(8, 7) \
    X(9, 8) X(10, 9) X(11, 10) X(12, 11) X(13, 12) X(14, 13) X(15, 14) X(16, 15)
#define FOR_BLOCKS_BACKWARDS(X) \
    X(16, 15) X(15, 14) X(14, 13) X(13, 12) X(12, 11) X(11, 10) X(10, 9) X(9, 8) \
    X(8, 7) X(7, 6) X(6, 5) X(5, 4) X(4, 3) X(3, 2) X(2, 1) X(1, 0)

// X(bytes), over the pieces that add up to any length of padding below 512.
#define FOR_PADS(X) X(256) X(128) X(64) X(32) X(16) X(8) X(4) X(2) X(1)
