"""A trace beside the log of real BMv2, which gets the same entries and the same frames."""

import asyncio
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import finsy as fy
import pytest
from finsy.proto import p4r
from scapy.layers.inet import IP

from data_plane.backends.catalogue import BACKENDS, BMV2_PROGRAM, in_namespaces
from data_plane.pcap import read_frames
from p4steer import P4Network
from tests.data_plane.test_file_ports import write_pcap
from tests.p4steer.own_p4.labs import EXAMPLE

_APPLIED = re.compile(
    r"\[(\d+)\.\d+\] \[cxt 0\] (?:Table '(.*)': (hit|miss)|Action entry is (\S*))"
)


async def logged(network, name, folder):
    """The table, hit and action of each lookup that BMv2 logs for what has entered this switch."""
    switch, flags, count = network.switch(name), [], 0
    graph, captures = network.graph(), network.captures()
    for other, link in graph[name].items():
        frames = list(read_frames(captures[other, name])) if (other, name) in captures else []
        write_pcap(folder / f"p{link['port']}_in.pcap", [(ns // 1000, e) for ns, e in frames])
        flags, count = [*flags, "-i", f"{link['port']}@p{link['port']}"], count + len(frames)
    device, log, address = switch._device, folder / "log", f"unix:{folder}/switch"
    command = [*in_namespaces(), BMV2_PROGRAM, "--no-p4", "--device-id", "1", "--use-files", "3"]
    command += ["--log-console", *flags, "--", "--grpc-server-addr", address]
    wanted = [{}, {"is_default_action": True}]
    entities = [e for each in wanted for e in device.read(p4r.Entity(table_entry=each))]
    fixed = {e.preamble.id for e in switch.p4info.tables if e.const_default_action_id}
    options = fy.SwitchOptions(p4info=switch.p4info, p4blob=device.config.p4_device_config)
    with log.open("w") as out, subprocess.Popen(command, cwd=folder, stdout=out) as process:
        try:
            while process.poll() is None and not (folder / "switch").exists():
                await asyncio.sleep(0.05)
            async with asyncio.timeout(60), fy.Switch(name, address, options) as bmv2:
                for each in entities:
                    is_default = each.table_entry.is_default_action
                    if not (is_default and each.table_entry.table_id in fixed):
                        change = "MODIFY" if is_default else "INSERT"
                        await bmv2.write([p4r.Update(type=change, entity=each)])
                while log.read_text().count("Processing packet received") < count:
                    await asyncio.sleep(0.1)
                await asyncio.sleep(0.5)
        finally:
            process.kill()
    lines = sorted(_APPLIED.findall(log.read_text()), key=lambda each: int(each[0]))
    pairs = zip(lines[::2], lines[1::2], strict=True)
    return [(a[1], a[2] == "hit", b[3]) for a, b in pairs if a[1] in switch.table_names]


def compare(network, packets):
    """Gives the number of lookups, all of which were the same."""
    rows = [row for each in packets for row in network.trace(*each).itertuples()]
    for name in dict.fromkeys(row.switch for row in rows):
        with tempfile.TemporaryDirectory() as folder:
            theirs = asyncio.run(logged(network, name, Path(folder)))
        assert [(e.table, e.hit, e.action) for e in rows if e.switch == name] == theirs
    return len(rows)


def test_a_trace_has_the_tables_hits_and_actions_that_bmv2_logs():
    if lacks := BACKENDS["bmv2"].missing():
        pytest.skip("; ".join(lacks))
    if b"Action entry is" not in Path(shutil.which(BMV2_PROGRAM)).read_bytes():
        pytest.skip("this BMv2 was built without logging")
    packets = [
        (host, IP(dst=to)) for host in ("h1", "h3") for to in ("10.0.2.3", "10.0.1.2", "1.1.1.1")
    ]
    with P4Network(EXAMPLE / "main.p4", EXAMPLE / "topology.json", pcap=True) as network:
        assert compare(network, packets) == 14
