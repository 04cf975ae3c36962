// A macroflow's way: wildcard rules up to the report switch, admission there, directing rules on.
// Rules match on the step because a route may come back through a switch after its middlebox.

control Steering(inout headers_t hdr, inout metadata_t meta) {
    direct_counter(CounterType.packets_and_bytes) redirect_counter;
    direct_counter(CounterType.packets_and_bytes) direct_rule_counter;

    action forward(port_t port) {
        meta.out_port = port;
        meta.stage = STAGE_LEAVE;
    }

    action process_and_forward(port_t port) {
        meta.out_port = port;
        meta.stage = STAGE_CHAIN;
        meta.enters_middlebox = 1;
    }

    action admitted() {
        hdr.tag.reported = 1;
    }

    action report() {
        meta.stage = STAGE_REPORT;
    }

    action no_rule() {
        meta.stage = STAGE_DROP;
    }

    table redirect {
        key = {
            hdr.tag.label: exact @name("label");
            hdr.tag.step: exact @name("step");
            hdr.tag.microflow: ternary @name("microflow");
        }
        actions = { forward; process_and_forward; @defaultonly NoAction; }
        const default_action = NoAction();
        counters = redirect_counter;
        size = MACROFLOW_RULES;
    }

    table admit {
        key = {
            hdr.tag.label: exact @name("label");
            hdr.tag.microflow: exact @name("microflow");
        }
        actions = { admitted; @defaultonly report; }
        const default_action = report();
        support_timeout = true;
        size = MICROFLOWS;
    }

    table direct {
        key = {
            hdr.tag.label: exact @name("label");
            hdr.tag.step: exact @name("step");
        }
        actions = { forward; process_and_forward; no_rule; }
        const default_action = no_rule();
        counters = direct_rule_counter;
        size = MACROFLOW_RULES;
    }

    apply {
        if (hdr.tag.reported == 0) {
            if (redirect.apply().miss) {
                admit.apply();
            }
        }
        if (hdr.tag.reported == 1) {
            direct.apply();
        }
    }
}
