// An Ethernet switch that tells its controller of each new sender, and gives it each frame whose
// destination it does not know.
#include <core.p4>
#include <v1model.p4>

const bit<9> CPU_PORT = 510;

@controller_header("packet_out") header from_cpu_t { bit<16> port; }
header ethernet_t { bit<48> destination; bit<48> source; bit<16> type; }
struct headers_t { from_cpu_t from_cpu; ethernet_t ethernet; }
struct metadata_t {}
struct sender_t { bit<48> mac; }

parser Parse(packet_in packet, out headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    state start { transition select(std.ingress_port) { CPU_PORT: from_cpu; default: ethernet; } }
    state from_cpu { packet.extract(h.from_cpu); transition ethernet; }
    state ethernet { packet.extract(h.ethernet); transition accept; }
}

control Switch(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) {
    direct_counter(CounterType.packets_and_bytes) forwarded;

    action report() { digest<sender_t>(1, { h.ethernet.source }); }
    table senders {
        key = { h.ethernet.source: exact; }
        actions = { NoAction; report; }
        default_action = report;
    }

    action forward(bit<9> port) { std.egress_spec = port; }
    action to_controller() { std.egress_spec = CPU_PORT; }
    table destinations {
        key = { h.ethernet.destination: exact; }
        actions = { forward; to_controller; }
        default_action = to_controller;
        counters = forwarded;
    }

    apply {
        if (h.from_cpu.isValid()) {
            std.egress_spec = (bit<9>)h.from_cpu.port;
            h.from_cpu.setInvalid();
        } else {
            senders.apply();
            destinations.apply();
        }
    }
}

control Leave(inout headers_t h, inout metadata_t meta, inout standard_metadata_t std) { apply {} }
control NoChecksum(inout headers_t h, inout metadata_t meta) { apply {} }
control Deparse(packet_out packet, in headers_t h) { apply { packet.emit(h); } }

V1Switch(Parse(), NoChecksum(), Switch(), Leave(), NoChecksum(), Deparse()) main;
