"""When an admitted microflow counts as idle."""

from finsy.proto import p4r

from control_plane.p4runtime.client import schema_of
from data_plane.switch.p4runtime.device import Device
from p4src.compiler import compiled_program
from p4steer.inputs.settings import Dynamics
from tests.data_plane.parity import entry
from traffic.synthetic.scaled_rates import MAX_PACKETS_A_SLOT


def test_each_entry_is_reported_at_its_own_time():
    schema, clock = schema_of(compiled_program()), [0]
    device = Device(schema.get_pipeline_config(), lambda: clock[0] * 10**9)
    key = {field.name: 1 for field in schema.tables["admit"].match_fields}

    def write(kind, label, seconds):
        made = entry("admit", key | {"label": label}, "admitted")
        made.idle_timeout_ns = seconds * 10**9
        device.write(p4r.Update(type=kind, entity=made.encode(schema)))

    def idle_at(seconds):
        clock[0] = seconds
        return [each.match[0].exact.value[0] for each in device.idle_entries()]

    write("INSERT", 1, 100)
    write("INSERT", 2, 0)
    assert idle_at(10) == []
    write("INSERT", 3, 5)
    assert [idle_at(seconds) for seconds in (14, 15, 16, 17)] == [[], [3], [], [3]]
    write("DELETE", 3, 0)
    assert idle_at(20) == []
    write("MODIFY", 1, 30)
    assert [idle_at(seconds) for seconds in (29, 30)] == [[], [1]]


def test_no_microflow_expires_between_its_two_packets_in_the_longest_slot():
    slowest_packets_a_second = 300
    assert Dynamics().conduct().idle_timeout_s > MAX_PACKETS_A_SLOT / 2 / slowest_packets_a_second
