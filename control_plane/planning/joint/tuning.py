"""The numbers that steer `joint`, each with its reason. None of them can make a plan invalid.

Work is counted in arcs looked at, so that a seed gives the same plan on a fast or a slow machine.
The effort is that work, or else the time limit.
"""

# --- Effort

# The default work is a fixed part, about 0.2 s, and a part for each flow and arc.
FIXED_WORK, WORK_A_FLOW_AND_ARC = 13_000_000, 17
# Below this many flows × arcs there are far fewer plans to try. The search ends after a share of
# the work that falls with the square of the size, but is at least that.
TINY, LEAST_EFFORT = 400, 0.02
# Past this many, flows are so small that few need moving, and each adds only 1 for each arc.
MOST_FLOWS_AT_FULL_WORK = 5_000
# Up to this many flows × arcs, there is time to route each flow to each controller, just to see.
SMALL = 100_000
# Compiled code comes back after this share of the default work, to look at the clock.
SLICE = 0.03
# Acceptance counts most, but leaves some effort for the objective, and that for shorter routes.
ACCEPTANCE_ENDS_AT, OBJECTIVE_ENDS_AT = 0.6, 0.88
# Fewer flows than this are not worth a thread.
LEAST_FLOWS_A_THREAD, MOST_THREADS = 5_000, 4

# --- The peak

# What the peak may rise by, to spare a controller and shorten routes. Hashing misses by more.
PEAK_SLACK = 1.007
# The part of that which may go into sharing fewer flows. The rest is for whole 256ths.
SHARING_SLACK = 1.004
# A plan this near its bound leaves a second kind of search too little to gain.
GOOD_ENOUGH = 1.02

# --- Relaxation: the method of multipliers

# Its share of the effort. It takes the fewest steps even so, or its prices would be of no use.
PRICING_EFFORT, FEWEST_PRICING_STEPS, MOST_PRICING_STEPS = 0.12, 30, 300
# Under a time limit, the fewest steps may take this share of what is left.
MOST_OF_TIME_LEFT = 0.5
PYTHON_WORK_A_STEP = 15_000
# It stops when its plan is this near its bound.
CONVERGED = 1.001
# What must only keep to its capacity starts nearly free, at this share of a link's worth.
FIRST_WORTH = 0.001
# A load of 1 / STEEPNESS of the limit multiplies a price by about e. Steeper prices swing.
STEEPNESS, PRICE_GAIN, SHIFTS_A_STEP = 5.0, 0.5, 3
# A few thousand flows are enough to answer a change of prices, so a step moves only one batch.
LEAST_FLOWS_A_BATCH, MOST_BATCHES = 5_000, 8
# After so many steps, the prices of a plan in batches slow down.
QUICK_STEPS = 40
# So that an idle resource's price can rise again in time, it keeps this share of the mean worth,
# divided by the steps so far.
LEAST_WORTH = 0.05
# Every resource keeps some price. Those worth less than this share of the dearest are not named.
WORTH_NAMING = 0.05

# --- Relaxation: the linear program

# Up to this many flows × arcs it is solved just for its exact prices, which can prove a plan.
MOST_FOR_A_PROOF = 6_000
# It takes this many flows × arcs, within these numbers of flows. Any other flows keep their routes.
PROGRAM_SIZE, FEWEST_PROGRAM_FLOWS, MOST_PROGRAM_FLOWS = 150_000, 100, 1_500
# The work that it and its rounding may take on top of the default, or their share of a time limit.
PROGRAM_WORK, PROGRAM_TIME = 40_000_000, 0.5
# Its prices jump from one link to the next. Routes are sought at a mix with this much of the past.
PRICE_MEMORY = 0.7
# A utilisation 1% higher costs as much as routes that are this many percent longer.
LENGTH_FOR_UTILISATION = 100.0
# A flow leaves its old route only to save more than this many hops.
HOPS_WORTH_A_MOVE = 0.5

# --- Hedging

# The simplex method slows steeply with the outcomes, so it sees only so many. Rounding sees all.
PROGRAM_OUTCOMES = 10
# The share of the program's effort that it spends on new routes, for each of up to so many flows.
HEDGING_EFFORT_A_FLOW, MOST_HEDGING_FLOWS = 0.00125, 400
# The annealings that follow, as shares of a whole one. They start near the optimum, and so cool.
HEDGING_ROUNDS, HEDGING_HEAT = (0.04,) * 7 + (0.3,), 0.0005

# --- Rounding

# Of a flow with too many routes, so many of the least used are each tried as the one to go.
DROPS_TRIED = 3
# Routes are annealed up to so many times, with so many moves for each route, within this share of
# the default work each time.
ANNEALINGS, MOVES_A_ROUTE, ANNEALING_EFFORT = 4, 800, 0.45
# As shares of the lowest utilisation: the loss that the annealer takes lightly at first, what
# a resource that is filled twice over then costs it, and what one more route does.
FIRST_HEAT, OVERFLOW_COST, ROUTE_COST = 0.01, 0.1, 0.0003
# How far above a fractional plan's utilisation its rounding may end up, in the order of trying.
ROUNDING_SLACKS = (0.0, 0.005, 0.02, 0.08)

# --- Local search: routes

# What filling a resource costs, and the most that chance adds to a hop, both in hops.
CARE, NOISE = 1.0, 0.5
# How much dearer a resource gets for each sweep that it stays over its limit.
WEIGHT_STEP, WEIGHT_GROWTH = 1.0, 1.1
# A resource that has been fought over stays dear while it is nearly full, so that a flow with
# another way leaves it before it overflows again.
WEIGHT_MEMORY = 0.7
# What the average flow pays at a bound's prices, in hops: enough to outweigh a detour.
MEAN_TOLL = 60.0
# Where routes are judged by delay, a hop costs this many average links more, which breaks ties.
HOP_WITHOUT_DELAY = 0.01
# The sweeps after which a repair gives up: of a newcomer, of a lower target, and of a shortcut.
ACCEPTANCE_SWEEPS, OBJECTIVE_SWEEPS, SHORTCUT_SWEEPS = 30, 60, 8
# Many small ruins find more than a few large ones.
MOST_RUINED, MOST_TRIED = 8, 40
# The largest share by which one round tries to lower the utilisation.
FIRST_STEP = 0.1
# How much of the blame and the weights of one round is left in the next.
FORGETTING = 0.8
# Without a time limit, a large plan is good enough at this multiple of its bound.
NEAR_ENOUGH = 1.005
# By default a large plan is left alone once a pass saves less than this share of its length.
FEW_HOPS = 0.05
# So many tries of other controllers in a row may fail to shorten the routes.
MOST_FAILURES = 30

# --- Local search: controllers

# The annealer is guided by the spread and by the standard deviation, which has no plateaus.
DEVIATION_WEIGHT, OVERLOAD_WEIGHT = 0.5, 4.0
ANNEALING_STEPS_A_FLOW, MOST_ANNEALING_STEPS = 1000, 400_000
# Choosing new controllers cannot be cut short, and takes about this share of placing every flow.
NEW_CONTROLLERS = 0.4
# What a hop off a route that is worth keeping costs the annealer, in flows of spread.
NEW_ROUTE = 0.02
# η1 is left alone while it is less than this share of a large plan's distance from its bound.
MINOR_PART = 0.1
# Under the peak, the fullest controller is spared until it is this near to an even load,
SPARED = 1.01
# in at most so many tries with new routes.
SPARING_TRIES = 12
