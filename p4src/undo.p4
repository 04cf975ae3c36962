// Says what a frame needs next at its last switch. If its stage stays, it is ready for its host.
//
// Our own two layers name themselves, so a chain of only those needs no entry. A standard tunnel
// looks like one of the user's, so a chain with one lists everything to undo, the outermost first.

control Undo(inout headers_t hdr, inout metadata_t meta) {
    direct_counter(CounterType.packets_and_bytes) undo_counter;

    action restore() {
        meta.undone = meta.undone + 1;
        meta.overhead = 0;
        meta.stage = STAGE_RESTORE;
    }

    action decapsulate(bit<8> overhead) {
        meta.undone = meta.undone + 1;
        meta.overhead = overhead;
        meta.stage = STAGE_DECAPSULATE;
    }

    action hand_back(mark_t function, port_t port) {
        hdr.handoff = {hdr.tag.ether_type, function, 1, meta.undone + 1, TO_HOST};
        meta.attached_port = port;
        meta.stage = STAGE_HAND_OFF;
    }

    action done() {}

    table undo {
        key = {
            hdr.tag.label: exact @name("label");
            meta.undone: exact @name("undone");
        }
        actions = { restore; decapsulate; hand_back; done; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = undo_counter;
        size = MACROFLOW_RULES;
    }

    apply {
        if (undo.apply().miss && meta.undone != 0) {
            meta.stage = STAGE_DROP;
        } else if (meta.stage == STAGE_LEAVE && !IS_IP(hdr.tag.ether_type)) {
            meta.stage = STAGE_RESTORE;
        }
    }
}
