"""Traffic that keeps flowing while something else happens."""

from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager

from control_plane.rules.labelling import LabelledFlow
from p4steer.experiment import scaled_traffic
from p4steer.experiment.played import Background
from p4steer.experiment.testbed import AnyTestbed


def in_background(
    testbed: AnyTestbed, flows: Sequence[LabelledFlow]
) -> AbstractAsyncContextManager[Background]:
    if testbed.simulation:
        from p4steer.experiment import simulated_traffic  # It loads compiled code.

        return simulated_traffic.in_background(testbed, flows, testbed.simulation)
    return scaled_traffic.in_background(testbed, flows)
