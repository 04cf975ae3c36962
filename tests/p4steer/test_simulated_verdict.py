"""On the simulator, a full queue excuses what it dropped and nothing else."""

from dataclasses import replace

import pytest

from control_plane.controllers.root.update import Updater
from control_plane.rules.rule import Rule
from data_plane.simulator.cpu_ports import CpuPorts
from p4steer import Decision, Dynamics, Options, Slot, run_scenario
from p4steer.checking.verdict import judge
from p4steer.inputs.scenario import Scenario
from tests.builders import flow
from tests.lab import LAB_NETWORK, decide
from tests.p4steer.test_dynamics import DIAMOND, FLOWS


@pytest.fixture
def lab(simulated):
    """A flow that is inspected at b and reports at e."""
    opened = simulated(LAB_NETWORK, duration_s=0.1)
    opened.install([flow("ae", "I", requests=40)], [decide("abcde", 1, 4)])
    return opened


def tamper_with_a_released_frame(monkeypatch, change):
    """The first frame that a controller gives back is replaced by the list `change(frame)`."""
    log, changes = CpuPorts.log_packet_outs, [change]

    def tampered(ports, switch, port, packets, flush):
        if changes:
            (header, frame), *packets = packets
            for each in changes.pop()(frame):
                if frame in ports.held:
                    ports.held[each] = ports.held.pop(frame)
                packets.append((header, each))
        log(ports, switch, port, packets, flush)

    monkeypatch.setattr(CpuPorts, "log_packet_outs", tampered)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda frame: [frame[:-1] + bytes([frame[-1] ^ 1])], "arrived corrupted"),
        (lambda frame: [frame[:22] + bytes([frame[22] ^ 1]) + frame[23:]], "arrived corrupted"),
        (lambda frame: [frame[:-1]], "arrived corrupted"),
        (lambda frame: [frame, frame], "arrived twice"),
        (lambda frame: [], "were lost"),
    ],
    ids=["payload", "header", "truncated", "duplicated", "kept"],
)
def test_one_damaged_packet(lab, monkeypatch, change, named):
    tamper_with_a_released_frame(monkeypatch, change)
    assert any(
        each.startswith("flow f: 1 of 250 packets " + named) for each in lab.play().mismatches
    )


def test_a_port_that_leads_nowhere(lab):
    lab.write("modify", replace(lab.rulebook.hop_rule(lab.flows[0], 2), parameters={"port": 99}))
    verdict = lab.play()
    assert "flow f: 250 of 250 packets were lost between c and d" in verdict.mismatches
    assert verdict.dropped == 0


def test_another_route(lab):
    planned, onward = (lab.rulebook.hop_rule(lab.flows[0], hop) for hop in (1, 2))
    lab.write("modify", replace(planned, parameters={"port": lab.wiring.port["b", "x"]}))
    lab.write("insert", replace(onward, switch="x", parameters={"port": lab.wiring.port["x", "d"]}))
    verdict = lab.play()
    assert verdict.packets.misrouted == 250
    assert "link b to x carried 10 Mbit/s; planned 0" in verdict.mismatches


def test_the_wrong_host(lab):
    first, second = (rule for rule in lab.rulebook.standing("e") if rule.table == "deliver")
    lab.write("modify", Rule("e", "deliver", first.match, first.action, second.parameters))
    packets = lab.play().packets
    assert 0 < packets.misrouted == packets.sent - packets.delivered


@pytest.mark.parametrize(
    ("error", "named"), [(-1, "1 of 5,000 packets were lost, and not to"), (1, "queues say")]
)
def test_drops_must_account_for_exactly_what_is_missing(simulated, error, named):
    lab = simulated(LAB_NETWORK, duration_s=0.01, load=4)
    lab.install([flow("am", rate=500, requests=1)], [decide("abm")])
    verdict = lab.play()
    assert verdict.passed and verdict.dropped > 1000
    lab.seen.tallies["f"].dropped += error
    [mismatch] = judge(lab.rulebook, lab.plan, lab.flows, lab.seen).mismatches
    assert named in mismatch


@pytest.mark.parametrize(
    ("sabotage", "named"),
    [
        (
            lambda order, old: replace(order, decisions=tuple(each.decision for each in old)),
            "is planned again after the failure, but its packets do not arrive",
        ),
        (
            lambda order, old: replace(
                order, decisions=tuple(Decision(each.flow.id, reason="tired") for each in old)
            ),
            "after the failure, the plan serves 0 of 3 possible flows",
        ),
    ],
    ids=["keeps the dead route", "rejects everything"],
)
def test_a_root_that_only_says_it_has_recovered(runner, monkeypatch, sabotage, named):
    install = Updater.install

    async def sabotaged(updater, order, outage):
        changed = sabotage(order, updater.configuration.plan) if outage else order
        return await install(updater, changed, outage)

    monkeypatch.setattr(Updater, "install", sabotaged)
    scenario = Scenario(DIAMOND, (Slot(0, FLOWS),), "rl_rfrd", Options())
    dynamics = Dynamics(failures=("link:a,b@0",))
    [(_, verdict)] = runner.run(run_scenario(scenario, "simulator", dynamics=dynamics)).slots
    assert verdict.seen.disruption.recoveries[0].recovery_seconds > 0
    assert named in verdict.mismatches[0]
