"""`python -m tests.schedules [COUNT [FIRST_SEED]]`: search for faults in the control plane.

A schedule is a small network whose traffic never stops, while up to six failures and repairs
overlap with changes of plan and delayed control messages. In half of them flows surge and the root
plans again, and in half some functions are stateful. One fails if a packet goes astray or is lost
to a mere change of plan, if a connection changes middlebox without cause, or if the repaired
network is not as the algorithm would plan it. `make schedules COUNT=1 SEED=63` replays one.
"""

import argparse
import multiprocessing
import sys

from tests.schedules.drawing import draw_schedule
from tests.schedules.playing import play_seed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000)
    parser.add_argument("first", type=int, nargs="?", default=0)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    seeds, failed, delivered = range(given.first, given.first + given.count), 0, 0
    new_plans = kept = 0
    if given.count == 1:
        schedule = draw_schedule(given.first)
        print(*schedule.faults, f"storms {schedule.storms}", schedule.surges, sep="\n")
        print("plan changes at", [round(each.at_s, 4) for each in schedule.changes])
    with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
        for seed, outcome in zip(seeds, pool.imap(play_seed, seeds), strict=True):
            failed, delivered = failed + bool(outcome.problems), delivered + outcome.delivered
            new_plans, kept = new_plans + outcome.new_plans, kept + outcome.kept
            for problem in outcome.problems:
                print(f"seed {seed}: {problem}", flush=True)
    print(f"{failed} of {len(seeds)} schedules failed; {delivered:,} packets were checked")
    print(f"The root made {new_plans:,} plans for measured rates")
    print(f"{kept:,} packets kept a middlebox that was draining")
    sys.exit(bool(failed))
