// Keeps a connection on its site: the middleboxes that run its flow's stateful functions.
//
// A flow has a range of cells at its first switch, and one as long at its last. A connection's hash
// picks its cell, which holds a site and the time of the last packet. Connections that meet in a
// cell do so at both ends, and share a site. So none needs a rule, and none waits for a controller.

register<bit<64>>(CELLS) connections;

#define CELL_OF(CONNECTION, FIRST, COUNT) (FIRST + ((bit<32>)CONNECTION * COUNT >> 16))
#define IS_LIVE(CELL, IDLE_US) (meta.arrival_us - CELL[47:0] < IDLE_US)

// Where a packet enters the network. If its cell is live, that decides its route.
control Recall(inout headers_t hdr, in metadata_t meta, in connection_t connection,
               out bit<32> place, out site_t site) {
    direct_counter(CounterType.packets_and_bytes) keep_counter;

    bit<8> bucket = connection[15:8];
    bit<48> timeout = 0;
    site_t remembered = NO_SITE;

    action use_cells(bit<32> first, bit<32> count, bit<48> idle_us) {
        place = CELL_OF(connection, first, count);
        timeout = idle_us;
    }

    table cells {
        key = { hdr.tag.label: exact @name("label"); }
        actions = { use_cells; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MACROFLOW_RULES;
    }

    action keep_route(label_t label) {
        hdr.tag.label = label;
        site = remembered;
    }

    // A site that can no longer be reached has no entry, and its connections start afresh.
    table keep {
        key = {
            hdr.tag.label: exact @name("label");
            remembered: exact @name("site");
            bucket: ternary @name("bucket");
        }
        actions = { keep_route; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = keep_counter;
        size = SHARE_RULES;
    }

    apply {
        place = 0;
        site = NO_SITE;
        if (cells.apply().hit) {
            bit<64> cell;
            connections.read(cell, place);
            if (IS_LIVE(cell, timeout)) {
                remembered = cell[63:48];
                keep.apply();
            }
        }
    }
}

// Where it leaves. The cell there learns the site that it came by, for the packets that go back.
// That takes a pass of its own, since only a packet whose layers are undone can be hashed.
control Remember(in headers_t hdr, inout metadata_t meta) {
    Connection() hashing;

    bit<32> first_cell = 0;
    bit<32> cell_count = 0;
    bit<48> timeout = 0;
    site_t came_by = NO_SITE;

    action note_site(bit<32> first, bit<32> count, bit<48> idle_us, site_t site) {
        first_cell = first;
        cell_count = count;
        timeout = idle_us;
        came_by = site;
    }

    table remember {
        key = { hdr.tag.label: exact @name("label"); }
        actions = { note_site; @defaultonly NoAction; }
        const default_action = NoAction();
        size = MACROFLOW_RULES;
    }

    apply {
        bool is_parsed = meta.stage == STAGE_REMEMBER;
        meta.stage = STAGE_LEAVE;
        if (remember.apply().hit) {
            if (is_parsed) {
                connection_t connection;
                hashing.apply(hdr, connection);
                bit<32> place = CELL_OF(connection, first_cell, cell_count);
                bit<64> cell;
                connections.read(cell, place);
                // The first switch has the last word, so a late reply only keeps its cell alive.
                if (hdr.tag.label[15:15] == 1 && cell != 0 && IS_LIVE(cell, timeout)) {
                    came_by = cell[63:48];
                }
                connections.write(place, came_by ++ meta.arrival_us);
            } else {
                meta.stage = STAGE_REMEMBER;
            }
        }
    }
}
