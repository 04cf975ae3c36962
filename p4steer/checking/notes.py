"""What a reader of a slot's figures should know, though it contradicts no plan."""

from collections.abc import Collection, Iterator, Sequence

from control_plane.planning.model.feedback import predict
from control_plane.planning.planner import SlotPlan
from control_plane.rules.labelling import LabelledFlow
from p4steer.checking.loads import LINK_TOLERANCE, OFFER_TOLERANCE
from p4steer.experiment.measurement import Measurement


def offers_off_their_rate(flows: Sequence[LabelledFlow], seen: Measurement) -> Iterator[str]:
    for each in flows:
        if seen.simulated and not seen.capture and each.decision.accepted:
            due, offered = (
                seen.simulated.simulation.load * each.flow.rate_mbps,
                seen.offered_mbps(each.flow.id),
            )
            if abs(offered / due - 1) > OFFER_TOLERANCE:
                yield (
                    f"flow {each.flow.id} sent {offered:.4g} Mbit/s in place of {due:.4g}: frames "
                    "are whole, and each microflow needs one"
                )


def left_out(seen: Measurement) -> Iterator[str]:
    if seen.capture:
        if seen.capture.unmatched:
            yield f"{seen.capture.unmatched} packets of the capture match no flow"
        for cause, count in seen.capture.skipped.items():
            yield f"left out {count} packets of the capture that are {cause}"


def surprises(plan: SlotPlan, seen: Measurement, flows: Collection[str]) -> Iterator[str]:
    for planned, measured in zip(
        plan.slot.flows, predict(plan.slot.flows, seen.statistics), strict=True
    ):
        for name in ("rate_mbps", "ratio") if planned.id in flows else ():
            old, new = getattr(planned, name), getattr(measured, name)
            if abs(new / old - 1) > LINK_TOLERANCE:
                yield f"flow {planned.id} was planned at {name} {old:.4g}, measured at {new:.4g}"
