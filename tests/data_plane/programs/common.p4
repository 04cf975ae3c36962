// What the small programs share.
#include <core.p4>
#include <v1model.p4>

#define PARSER parser Parse(packet_in packet, out headers_t h, inout metadata_t meta, \
                            inout standard_metadata_t std)
#define CONTROL(NAME) control NAME(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std)
#define SWITCH \
    control NoChecksum(inout headers_t h, inout metadata_t meta) { apply {} } \
    control Deparse(packet_out packet, in headers_t h) { apply { packet.emit(h); } } \
    V1Switch(Parse(), NoChecksum(), Inward(), Outward(), NoChecksum(), Deparse()) main;
