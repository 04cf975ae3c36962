"""What made-up frames have in common, at whatever rate they are sent."""

from collections.abc import Sequence

from control_plane.rules.labelling import earlier_matches
from p4steer.experiment.workloads.workload import Workload
from p4steer_base.errors import InputError
from topologies.model import Topology
from topologies.wiring import Wiring
from traffic.flows.macroflow import Macroflow, Slot
from traffic.simulation import Simulation
from traffic.synthetic.payloads import unproducible
from traffic.synthetic.streams import check_microflows
from traffic.synthetic.true_rates import at_true_rate


class Datagrams(Workload):
    """Each flow sends frames of one size. A rejected flow sends only a few."""

    def __init__(
        self, topology: Topology, flows: Sequence[Macroflow], simulation: Simulation
    ) -> None:
        if problems := unproducible(topology, flows):
            raise InputError(*problems)
        self.topology, self.simulation, self.slot_s = topology, simulation, simulation.duration_s

    def check(self, wiring: Wiring, slot: Slot, accepted: Sequence[Macroflow]) -> None:
        earlier, served = earlier_matches(slot.flows), set(accepted)
        for flow in slot.flows:
            at_once = self.admitted(flow) if flow in served else 1
            check_microflows(wiring, flow, at_once, earlier[flow.id])

    def frames(self, slot: Slot, flow: Macroflow) -> tuple[int, float]:
        traffic = at_true_rate(self.topology, flow, self.simulation)
        return traffic.packets, traffic.frame_bytes
