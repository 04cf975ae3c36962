PYTHON ?= python3
BIN := .venv/bin
# A file's tests share their networks, so they stay on one worker. Many tests wait for timers,
# so four workers suit two cores too.
PYTEST := $(BIN)/pytest -n 4 --dist loadfile
TOPO ?= fattree

# A user's values reach the shell through the environment, so neither make nor sh interprets them.
SETTINGS := TOPO FLOWS ALGO BACKEND SLOTS SEED OUT PCAP QUICK SCHEDULER SW TABLE FLOW WHAT DIFF JSON FAIL SWITCHES \
	DURATION LOAD TRAFFIC ALLOW_PROGRAMS SPLIT_CHAINS REPAIR COUNT ADD CAPACITY FUNCTIONS RATE_UNIT NO_CHAINS MAX_MOVED TRANSPORT
$(foreach name,$(SETTINGS),$(eval override $(name) := $$(value $(name))))
export $(SETTINGS)
option = $(if $($(2)),--$(1)="$$$(2)")
flag = $(if $(filter-out 0,$($(2))),--$(1))
INPUTS = $(call option,topology,TOPO) $(call option,flows,FLOWS) $(call option,algorithm,ALGO) \
	$(call option,seed,SEED) $(call flag,split-chains,SPLIT_CHAINS) $(call option,rate-unit,RATE_UNIT) \
	$(call flag,no-chains,NO_CHAINS) $(call option,max-moved,MAX_MOVED)
QUESTION = $(INPUTS) $(call option,slots,SLOTS) $(call option,load,LOAD) $(call option,fail,FAIL) $(call option,out,OUT)
SWEEP = $(call option,out,OUT) $(call option,scheduler,SCHEDULER) $(call flag,quick,QUICK) \
	$(if $(filter simulator,$(BACKEND)),--backend=simulator $(call option,duration,DURATION))

.PHONY: bytecode help install run plan whatif place compare reproduce up status rules trace shell fail repair apply down doctor test test-quick schedules lint p4 bench

help: ## List the targets
	@sed -n 's/^\([a-z0-9-]*\):.*## /\1\t/p' Makefile

install: .venv/installed ## Create .venv, with .venv/bin/p4steer

run: install ## Plan, send packets and compare: TOPO= FLOWS= ALGO= BACKEND= SLOTS= SEED= OUT= PCAP=1 FAIL= REPAIR= DURATION= LOAD= TRAFFIC= TRANSPORT= ALLOW_PROGRAMS=1 SPLIT_CHAINS=1
	@$(BIN)/p4steer run $(INPUTS) $(call option,slots,SLOTS) $(call option,backend,BACKEND) $(call option,out,OUT) \
		$(call flag,pcap,PCAP) $(call option,fail,FAIL) $(call option,repair,REPAIR) \
		$(call option,duration,DURATION) $(call option,load,LOAD) \
		$(call option,traffic,TRAFFIC) $(call option,transport,TRANSPORT) $(call flag,allow-programs,ALLOW_PROGRAMS)

plan: install ## Plan without packets: TOPO= FLOWS= ALGO= SLOTS= SEED= SPLIT_CHAINS=1 RATE_UNIT= NO_CHAINS=1 MAX_MOVED= LOAD= FAIL= OUT=
	@$(BIN)/p4steer plan $(QUESTION)

whatif: install ## Find the failure that hurts most: what plan takes, and SCHEDULER=
	@$(BIN)/p4steer whatif $(QUESTION) $(call option,scheduler,SCHEDULER)

place: install ## Choose switches for more middleboxes: ADD= CAPACITY= FUNCTIONS=, and what whatif takes
	@$(BIN)/p4steer place $(QUESTION) $(call option,add,ADD) $(call option,capacity-mbps,CAPACITY) \
		$(call option,functions,FUNCTIONS) $(call option,scheduler,SCHEDULER)

up: install ## Leave a network running: TOPO= FLOWS= ALGO= BACKEND= SWITCHES= SEED= OUT= ALLOW_PROGRAMS=1 SPLIT_CHAINS=1
	@$(BIN)/p4steer up $(INPUTS) $(call option,switches,SWITCHES) $(call option,backend,BACKEND) $(call option,out,OUT) \
		$(call flag,allow-programs,ALLOW_PROGRAMS)

status: install ## Show its flows, and what is out of order: OUT=
	@$(BIN)/p4steer status $(call option,out,OUT)

rules: install ## Read its switches' entries: SW= TABLE= FLOW= DIFF=1 JSON=1 OUT=
	@$(BIN)/p4steer rules $(call option,switch,SW) $(call option,table,TABLE) \
		$(call option,flow,FLOW) $(call flag,diff,DIFF) $(call flag,json,JSON) $(call option,out,OUT)

trace: install ## Follow one packet through it: FLOW= OUT=
	@$(BIN)/p4steer trace $(call option,out,OUT) -- "$$FLOW"

shell: install ## Open p4runtime-shell on one of its switches: SW= OUT=
	@$(BIN)/p4steer shell $(call option,out,OUT) -- "$$SW"

fail: install ## Break a part of it: WHAT= OUT=
	@$(BIN)/p4steer fail $(call option,out,OUT) -- "$$WHAT"

repair: install ## Repair a part of it: WHAT= OUT=
	@$(BIN)/p4steer repair $(call option,out,OUT) -- "$$WHAT"

apply: install ## Move it to a new plan: FLOWS= ALGO= SEED= OUT= SPLIT_CHAINS=1
	@$(BIN)/p4steer apply $(call option,flows,FLOWS) $(call option,algorithm,ALGO) $(call option,seed,SEED) \
		$(call flag,split-chains,SPLIT_CHAINS) $(call option,out,OUT)

down: install ## Stop it: OUT=
	@$(BIN)/p4steer down $(if $(OUT),-- "$$OUT")

doctor: install ## Say what is installed, and how to get the rest
	@$(BIN)/p4steer doctor

test: .venv/installed-dev bytecode ## Run the tests, on every backend that this machine has
	$(PYTEST)

test-quick: .venv/installed-dev bytecode ## The planners, the readers, and packets in memory, in under a minute
	$(PYTEST) -k 'not mininet and not bmv2 and not topohub' tests/traffic tests/topologies \
		$(addprefix tests/control_plane/test_,validator.py rl_rfrd.py) tests/p4src/test_steering.py \
		tests/p4steer/test_simulated_verdict.py

schedules: .venv/installed-dev ## Play random failures and plan changes on the simulator: COUNT=2000 SEED=0
	@$(BIN)/python -m tests.schedules -- "$${COUNT:-2000}" "$${SEED:-0}"

lint: .venv/installed-dev ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

p4: install ## Compile the P4 program with the p4c on PATH
	@$(BIN)/python -m p4src

compare: install ## Compare the algorithms, with figures: TOPO= FLOWS= ALGO=a,b SLOTS= SEED= OUT= QUICK=1 BACKEND=simulator FAIL= TRAFFIC= TRANSPORT=
	@$(BIN)/p4steer compare $(INPUTS) $(call option,slots,SLOTS) $(SWEEP) \
		$(call option,fail,FAIL) $(call option,repair,REPAIR) $(call option,traffic,TRAFFIC) \
		$(call option,transport,TRANSPORT) $(call flag,allow-programs,ALLOW_PROGRAMS)

reproduce: install ## The paper's Figures 5 to 11 and Table III: OUT= QUICK=1 BACKEND=simulator
	@$(BIN)/p4steer reproduce $(SWEEP)

bench: .venv/installed-dev ## Measure this machine: CASES=
	@$(BIN)/python -m benchmarks

# The tests start hundreds of processes. Where Python may not cache bytecode, each would compile anew.
bytecode: install
	@$(BIN)/python -m compileall -q control_plane data_plane p4src p4steer p4steer_base topologies traffic

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "p4steer needs Python 3.11 or later: set PYTHON=")'
	@echo "Installing p4steer into .venv" >&2
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e . >&2
	@$(BIN)/python -c 'import control_plane.planning.joint.planner, data_plane.simulator.engine' # compiles and caches their loops
	@touch $@

.venv/installed-dev: .venv/installed
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]' >&2
	@$(BIN)/python -m p4steer.live.shell
	@touch $@
