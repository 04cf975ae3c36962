"""A network as a Kathará lab: a device for each switch and host, and one for the controllers."""

import json
from collections.abc import Iterator
from ipaddress import IPv4Address

from data_plane.backends.catalogue import BMV2_PROGRAM
from data_plane.emulation.fabric import OFFLOADS_OFF
from p4steer.inputs.scenario import Scenario
from p4steer.results.folder import input_files
from topologies.wiring import CPU_PORT, HOST_MTU, LINK_MTU, HostPort, Wiring

_MANAGEMENT, _CONTROLLER_ADDRESS = IPv4Address("172.30.0.0"), "172.30.255.254"
_GRPC_PORT = 9559
# Kathará's Docker back end calls the interfaces eth0 and on, and its Kubernetes one net0 and on.
_INTERFACES = "if [ -e /sys/class/net/net0 ]; then p=net; else p=eth; fi"


def lab_files(scenario: Scenario, wiring: Wiring) -> dict[str, str]:
    """The lab's files by path. Devices are numbered, so no command holds a user's name."""
    domains: dict[str, dict[int, str]] = {name: {0: "management"} for name in wiring.number}
    for number, link in enumerate(wiring.topology.links):
        for one, other in ((link.a, link.b), (link.b, link.a)):
            domains[one][wiring.port[one, other]] = f"link{number}"
    files = {"controller.startup": _script(f"ip address add {_CONTROLLER_ADDRESS}/16 dev ${{p}}0")}
    settings = ['controller[0]="management"', 'controller[image]="kathara/base"']
    settings.append('controller[bridged]="true"')  # Its way out, to install p4steer.
    for number, host in enumerate(wiring.hosts.values()):
        domains[host.switch][host.port] = f"access{number}"
        settings += [f'h{number}[0]="access{number}"', f'h{number}[image]="kathara/base"']
        files[f"h{number}.startup"] = _script(*_host_commands(host))
    switches = []
    for name, number in wiring.number.items():
        address, device_id = _MANAGEMENT + 1 + number, wiring.device_id(name)
        settings += [
            f's{number}[{port}]="{domain}"' for port, domain in sorted(domains[name].items())
        ]
        settings.append(f's{number}[image]="kathara/bmv2"')
        files[f"s{number}.startup"] = _script(
            *_switch_commands(address, device_id, len(domains[name]) - 1)
        )
        switches.append({"id": name, "address": f"{address}:{_GRPC_PORT}", "device_id": device_id})
    shared = input_files(scenario) | {"switches.json": json.dumps(switches, indent=1) + "\n"}
    files |= {f"controller/root/{name}": text for name, text in shared.items()}
    return {"lab.conf": "\n".join(settings) + "\n"} | files


def _script(*commands: str) -> str:
    return "\n".join([_INTERFACES, *commands]) + "\n"


def _host_commands(host: HostPort) -> Iterator[str]:
    yield f"ethtool -K ${{p}}0 {OFFLOADS_OFF}"
    yield f"ip link set ${{p}}0 address {host.mac} mtu {HOST_MTU} arp off up"
    yield f"ip address add {host.address()}/8 dev ${{p}}0"
    yield f"ip route add local {host.address(0)}/24 dev lo"


def _switch_commands(address: IPv4Address, device_id: int, ports: int) -> Iterator[str]:
    yield f"ip address add {address}/16 dev ${{p}}0"
    for port in range(1, ports + 1):
        yield f"ethtool -K ${{p}}{port} {OFFLOADS_OFF}"
        yield f"ip link set ${{p}}{port} mtu {LINK_MTU} arp off up"
    interfaces = "".join(f" -i {port}@${{p}}{port}" for port in range(1, ports + 1))
    yield (
        f"{BMV2_PROGRAM} --no-p4 --device-id {device_id}{interfaces} -- "
        f"--grpc-server-addr {address}:{_GRPC_PORT} --cpu-port {CPU_PORT} "
        ">/var/log/switch.log 2>&1 &"
    )
