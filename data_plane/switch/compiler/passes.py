"""simple_switch's order of work for one packet, as the function that abi.py describes."""

from collections.abc import Callable
from functools import partial

from data_plane.switch.compiler import abi
from data_plane.switch.compiler.builder import Builder, Ir, Value, constant
from data_plane.switch.compiler.controls import Control
from data_plane.switch.compiler.expressions import Expressions
from data_plane.switch.compiler.headers import Headers
from data_plane.switch.compiler.layout import Layout, Variable, natural
from data_plane.switch.compiler.parsing import Parser, deparse
from data_plane.switch.compiler.primitives import Primitives

# v1model's instance types.
_NORMAL, _INGRESS_CLONE, _EGRESS_CLONE, _RECIRCULATED, _REPLICATED, _RESUBMITTED = 0, 1, 2, 4, 5, 6


def llvm_ir(layout: Layout) -> str:
    return _Passes(layout).write()


class _Passes:
    """All variables are 0 when the function starts, so a new pass restores only what it keeps."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._code = layout, Builder()
        self._headers = Headers(self._code, layout)
        self._state = Primitives(self._headers)
        self._instance_type = self._variables_of(["standard_metadata", "instance_type"])
        self._field_lists = {
            natural(each["id"]): [
                variable
                for element in each["elements"]
                if element["type"] == "field"
                for variable in self._variables_of(element["value"])
            ]
            for each in layout.program["field_lists"]
        }
        listed = (variable for some in self._field_lists.values() for variable in some)
        self._keepable = list(dict.fromkeys([*self._instance_type, *listed]))

    def write(self) -> str:
        code, state, is_split = self._code, self._state, self._layout.is_split
        stage, egress = code.of_packet("stage"), code.new_block()
        code.set(state.end, code.of_packet("end"))
        code.set(state.received, code.sub(code.get(state.end), code.of_packet("start")))
        if self._layout.features.keeps_lookups:
            state.flag(code.of_packet("followed"))
        if is_split:
            with code.if_then(code.test(stage, "==", abi.EGRESS)):
                self._count_lookups_from(code.of_packet("lookups"))
                self._dequeue()
                code.go(egress)
            with code.if_then(code.test(stage, "==", abi.EGRESS_CLONE)):
                self._resume()
                self._become_clone()
        self._parse(stage)
        if is_split:
            with code.if_then(code.test(stage, "==", abi.INGRESS_CLONE)):
                self._become_clone()
        self._ingress()
        code.fall_into(egress)
        self._egress()
        return code.finished()

    def _parse(self, stage: Ir) -> None:
        code, headers, state = self._code, self._headers, self._state
        start = code.of_packet("start")

        def arrive() -> None:
            lowest, usual = (
                constant(self._layout.state_bytes),
                code.minus(start, abi.HEADROOM_BYTES),
            )
            floor = code.select(code.icmp_signed("<", usual, lowest), lowest, usual)
            code.set_packet(floor=floor, passes=1)
            headers.set_standard(
                ingress_port=code.of_packet("port"),
                ingress_global_timestamp=self._microseconds(code.now_ns),
            )

        def go_round() -> None:
            self._count_pass()
            headers.restore(self._keepable, self._layout.kept_at)

        code.choose(
            stage,
            {abi.ARRIVAL: arrive, abi.NEXT_PASS: go_round},
            lambda: headers.set_standard(ingress_port=code.of_packet("port")),
        )
        code.set(state.payload, start)
        code.set(state.size, code.get(state.received))
        headers.set_standard(packet_length=code.get(state.received))
        Parser(state).write()

    def _ingress(self) -> None:
        code, headers, state = self._code, self._headers, self._state
        self._count_lookups_from(0, priority=0)
        Control(state, "ingress").write()
        self._ask_for_clone(abi.INGRESS_CLONE, _INGRESS_CLONE)
        self._note_digest()
        with code.if_then(code.test(code.get(state.resubmit), "!=", 0)):
            self._go_round(state.resubmit, _RESUBMITTED, abi.NO_PORT)
        if self._layout.is_split:
            with code.if_then(code.test(headers.standard("mcast_grp"), "!=", 0)):
                headers.set_standard(instance_type=_REPLICATED)
                code.set_packet(group=headers.standard("mcast_grp"))
                self._enqueue(abi.MULTICAST)
        self._drop_if(code.test(headers.standard("egress_spec"), "==", abi.DROP_PORT))
        headers.set_standard(instance_type=_NORMAL)
        code.set_packet(out_port=headers.standard("egress_spec"))
        if self._layout.is_split:
            self._enqueue(abi.QUEUED)
        self._drop_for_priority()

    def _egress(self) -> None:
        code, headers, state = self._code, self._headers, self._state
        port = code.of_packet("out_port")
        headers.set_standard(egress_port=port, egress_spec=0, packet_length=code.get(state.size))
        Control(state, "egress").write()
        self._ask_for_clone(abi.EGRESS_CLONE, _EGRESS_CLONE)
        self._drop_if(code.test(headers.standard("egress_spec"), "==", abi.DROP_PORT))
        start = deparse(state)
        code.set_packet(start=start)
        with code.if_then(code.test(code.get(state.recirculate), "!=", 0)):
            self._go_round(state.recirculate, _RECIRCULATED, port)
        length = code.least(code.sub(code.get(state.end), start), code.get(state.truncated))
        code.set_packet(end=code.add(start, length))
        self._leave(abi.SENT)

    def _leave(self, outcome: int) -> None:
        self._code.leave(self._code.plus(self._code.get(self._state.flags), outcome))

    def _drop_if(self, condition: Ir) -> None:
        with self._code.if_then(condition):
            self._leave(abi.DROPPED)

    def _drop_for_priority(self) -> None:
        code, features = self._code, self._layout.features
        priority = code.resized(self._headers.standard("priority"), 32)
        if features != abi.PLAIN:
            code.set_packet(priority=code.least(priority, features.priority_queues))
        self._drop_if(code.test(priority, ">=", features.priority_queues))

    def _count_lookups_from(self, count: Ir, **more: Ir) -> None:
        if self._layout.features.keeps_lookups:
            self._code.set(self._state.lookups, count)
            self._code.set_packet(lookups=count, first_lookup=count, **more)

    def _count_pass(self) -> None:
        passes = self._code.of_packet("passes")
        self._drop_if(self._code.test(passes, ">=", abi.MAX_PASSES))
        self._code.set_packet(passes=self._code.plus(passes, 1))

    def _go_round(self, request: Ir, instance_type: int, port: Ir) -> None:
        self._keep(request, instance_type, self._layout.kept_at)
        self._code.set_packet(stage=abi.NEXT_PASS, out_port=port)
        self._leave(abi.LOOPED)

    def _keep(self, request: Ir, instance_type: int, offset: int) -> None:
        """Save the metadata of the request's field list, for a packet of another instance type."""
        code, headers = self._code, self._headers
        save = partial(headers.save, self._keepable, offset)
        cases: dict[int, Callable[[], object]] = {
            number: partial(save, variables) for number, variables in self._field_lists.items()
        }
        code.choose(code.get(request), cases, partial(save, []))
        for each in self._instance_type:  # It is the first that is kept.
            code.write(code.packet, offset, instance_type, each.saved_bits)

    def _ask_for_clone(self, stage: int, instance_type: int) -> None:
        code, state = self._code, self._state
        if self._layout.is_split:
            with code.if_then(code.test(code.get(state.clone), "!=", 0)):
                self._keep(state.clone, instance_type, self._layout.cloned_at)
                code.set_packet(clone_stage=stage, clone_end=code.get(state.end))
                if stage == abi.EGRESS_CLONE:
                    self._suspend()
                state.flag(abi.CLONED)

    def _become_clone(self) -> None:
        self._count_lookups_from(0)
        self._count_pass()
        for variable in self._headers.metadata:
            self._headers.set(variable, 0)
        self._headers.restore(self._keepable, self._layout.cloned_at)
        self._enqueue(abi.QUEUED)

    def _note_digest(self) -> None:
        code, expressions = self._code, Expressions(self._headers)

        def note(number: int, elements: list[dict[str, object]]) -> None:
            self._state.note(-number, [Value.of(expressions.value(e).ir) for e in elements])

        cases: dict[int, Callable[[], object]] = {
            natural(each["id"]): partial(note, each["id"], each["elements"])
            for each in self._layout.program.get("learn_lists", ())
            if each["id"]
        }
        code.choose(code.get(self._state.digest), cases, lambda: None)

    def _enqueue(self, outcome: int) -> None:
        self._drop_for_priority()
        self._suspend()
        self._code.set_packet(
            stage=abi.EGRESS,
            instance=-1,
            enqueued_ns=self._code.now_ns,
            enqueued_behind=0,
            dequeued_before=0,
        )
        self._leave(outcome)

    def _dequeue(self) -> None:
        code, headers, state = self._code, self._headers, self._state
        self._resume()
        instance = code.resized(code.of_packet("instance"), 32)
        with code.if_else(code.test(instance, "==", -1)) as (original, replica):
            with original:
                code.set(state.truncated, code.of_packet("truncated"))
            with replica:
                headers.set_standard(egress_rid=instance)
        joined, now = map(self._microseconds, (code.of_packet("enqueued_ns"), code.now_ns))
        headers.set_standard(
            enq_timestamp=joined,
            enq_qdepth=code.of_packet("enqueued_behind"),
            deq_timedelta=code.sub(now, joined),
            deq_qdepth=code.of_packet("dequeued_before"),
            egress_global_timestamp=now,
            qid=headers.standard("priority"),
        )

    def _suspend(self) -> None:
        code, layout, state = self._code, self._layout, self._state
        self._headers.save(layout.variables, layout.saved_at, layout.variables)
        code.copy(*self._header_memory(), layout.header_bytes)
        code.set_packet(
            payload=code.get(state.payload),
            size=code.get(state.size),
            received=code.get(state.received),
            truncated=code.get(state.truncated),
        )

    def _resume(self) -> None:
        code, layout, state = self._code, self._layout, self._state
        self._headers.restore(layout.variables, layout.saved_at)
        saved, working = self._header_memory()
        code.copy(working, saved, layout.header_bytes)
        for name in ("payload", "size", "received"):
            code.set(getattr(state, name), code.of_packet(name))

    def _header_memory(self) -> tuple[Ir, Ir]:
        """In the packet's state, and in the workspace."""
        return self._code.at(self._code.packet, self._layout.headers_at), self._code.workspace

    def _microseconds(self, nanoseconds: Ir) -> Ir:
        return self._code.udiv(nanoseconds, constant(1000))

    def _variables_of(self, reference: list[str]) -> list[Variable]:
        """None for a header's field: the next pass parses that again."""
        variable = self._layout.headers[reference[0]].fields[reference[1]].variable
        return [variable] if variable else []
