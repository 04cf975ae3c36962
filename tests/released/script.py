"""A user's program, written against format 1. It prints what it finds as JSON."""

import asyncio
import json
import sys
from pathlib import Path

import p4steer

folder, out = Path(sys.argv[1]), Path(sys.argv[2])
options = p4steer.Options(redirect_ratio=0.2, seed=7)
scenario = p4steer.load_scenario(folder / "topology.json", folder / "flows.csv", options=options)
extra = p4steer.Macroflow("extra", "s1", "s2", 5.0, 3, ("A",), 2, 0.6, None, True, "by hand")
slot = p4steer.Slot(0, (*scenario.slots[0].flows, extra))
plan = p4steer.plan_slot(scenario.topology, slot, "shortest", options)
dynamics = p4steer.Dynamics(False, True, False, (), None)
result = asyncio.run(p4steer.run_scenario(scenario, "embedded", out=out, dynamics=dynamics))
[(_, verdict)] = result.slots
found = {
    "routes": [list(decision.route) for decision in plan.decisions],
    "fits": p4steer.fits(scenario.topology, slot.flows, plan.decisions, options),
    "verdict": [result.backend, result.passed, verdict.packets.delivered, len(verdict.links)],
}
print(json.dumps(found))
