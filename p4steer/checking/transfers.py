"""What TCP and captures add to the verdict: replies on their way back, and segments of any size."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from control_plane.rules.labelling import LabelledFlow
from control_plane.rules.rulebook import Rulebook, replies_of
from p4steer.experiment.measurement import Measurement
from p4steer.experiment.observations import Replies
from topologies.outage import Outage

# An IPv6 header, and a TCP header with three SACK blocks; and the most that one function adds.
_LONGEST_HEADERS, _LONGEST_LAYER = 102, 58


def reply_problems(
    book: Rulebook, flows: Sequence[LabelledFlow], seen: Measurement, outage: Outage
) -> Iterator[str]:
    """In a slot with a failure, some may be lost and their way may change."""
    for each, replies in with_replies(flows, seen):
        tally, is_open = replies.tally, each.decision.accepted
        plans = (period.flow for period in seen.periods[each.flow.id])
        trails = {trail for plan in plans for _, trail in _ways_back(book, plan, outage)}
        astray = tally.delivered - sum(tally.trails[trail] for trail in trails)
        missing = tally.lost - tally.dropped
        for count, what in (
            (tally.corrupted, "arrived corrupted"),
            (tally.duplicated, "arrived twice"),
            (tally.at_wrong_host, "reached the wrong host"),
            (0 if seen.is_disturbed else astray, f"did not take the {each.flow.replies} way back"),
            (0 if seen.is_disturbed else is_open * missing, "were lost on their way back"),
        ):
            if count > 0:
                yield f"flow {each.flow.id}: {count:,} of {tally.sent:,} {replies.noun} {what}"


def reply_mbps_due(
    book: Rulebook, flows: Sequence[LabelledFlow], seen: Measurement, outage: Outage
) -> Iterator[tuple[tuple[str, str], float, float]]:
    """A link, with the least and the most that one flow's replies add to it."""
    for each, replies in with_replies(flows, seen):
        ways, tally = _ways_back(book, each, outage), replies.tally
        missing_bytes = (tally.sent - tally.delivered) * replies.longest_bytes
        least = max(0, tally.sent_bytes - missing_bytes) if len(ways) == 1 else 0
        for ends in (ends for route, _ in ways for ends in pairwise(route)):
            yield (
                ends,
                least / seen.whole_bytes_per_mbps,
                tally.sent_bytes / seen.whole_bytes_per_mbps,
            )


def unshaped_bytes(each: LabelledFlow, seen: Measurement, ratio: float) -> float:
    """The most by which its bytes may miss this ratio, since only a full segment has it exactly.

    A transfer has a SYN, a last segment and a last acknowledgement, and may send two of them again.
    """
    if not (transfers := seen.transfers.get(name := each.flow.id)):
        return 0.0
    short = 2 * seen.whole[name].microflows + transfers.timeouts
    headers = _LONGEST_HEADERS + _LONGEST_LAYER * len(each.flow.chain)
    return short * (2 * headers + seen.frame_bytes[name] * abs(1 - ratio))


def with_replies(
    flows: Sequence[LabelledFlow], seen: Measurement
) -> list[tuple[LabelledFlow, Replies]]:
    """The flows that had traffic on their way back, each with that traffic."""
    replies = dict(seen.capture.replies) if seen.capture else {}
    for name, each in seen.transfers.items():
        replies[name] = Replies("acknowledgements", each.replies, _LONGEST_HEADERS)
    return [(each, replies[each.flow.id]) for each in flows if each.flow.id in replies]


def _ways_back(
    book: Rulebook, each: LabelledFlow, outage: Outage
) -> list[tuple[Sequence[str], int]]:
    """Each route that its replies may take, with its trail."""
    if not each.decision.accepted and each.flow.replies == "same":
        return []
    if each.flow.replies == "same":
        back = replies_of(each)
        return [(e.route, book.trail_of(e, back.flow.chain)) for e in back.routes]
    route = book.shortest_path(each.flow.destination, each.flow.source, outage)
    return [(route, book.trail(route, None, ()))]
