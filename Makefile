PYTHON ?= python3
BIN := .venv/bin
TOPO ?= fattree

# A user's values reach the shell through the environment, so neither make nor sh interprets them.
SETTINGS := TOPO FLOWS ALGO BACKEND SLOTS SEED OUT PCAP QUICK SCHEDULER
$(foreach name,$(SETTINGS),$(eval override $(name) := $$(value $(name))))
export $(SETTINGS)
option = $(if $($(2)),--$(1)="$$$(2)")
INPUTS = $(call option,topology,TOPO) $(call option,flows,FLOWS) $(call option,algorithm,ALGO) \
	$(call option,slots,SLOTS) $(call option,seed,SEED)
SWEEP = $(call option,out,OUT) $(call option,scheduler,SCHEDULER) $(if $(filter-out 0,$(QUICK)),--quick)

.PHONY: help install run plan compare reproduce test lint p4 bench

help: ## List the targets
	@sed -n 's/^\([a-z0-9]*\):.*## /\1\t/p' Makefile

install: .venv/installed ## Create .venv, with .venv/bin/p4steer

run: install ## Plan, send packets and compare: TOPO= FLOWS= ALGO= BACKEND= SLOTS= SEED= OUT= PCAP=1
	@$(BIN)/p4steer run $(INPUTS) $(call option,backend,BACKEND) $(call option,out,OUT) \
		$(if $(filter-out 0,$(PCAP)),--pcap)

plan: install ## Plan without packets: TOPO= FLOWS= ALGO= SLOTS= SEED=
	@$(BIN)/p4steer plan $(INPUTS)

test: .venv/installed-dev ## Run the tests, on every backend that this machine has
	$(BIN)/pytest

lint: .venv/installed-dev ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

p4: install ## Compile the P4 program with the p4c on PATH
	@$(BIN)/python -m p4src

compare: install ## Compare the algorithms, with figures: TOPO= FLOWS= ALGO=a,b SLOTS= SEED= OUT= QUICK=1
	@$(BIN)/p4steer compare $(INPUTS) $(SWEEP)

reproduce: install ## The paper's Figures 5 to 11 and Table III: OUT= QUICK=1
	@$(BIN)/p4steer reproduce $(SWEEP)

bench: .venv/installed-dev ## Measure this machine: CASES=
	@$(BIN)/python -m benchmarks

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "p4steer needs Python 3.11 or later: set PYTHON=")'
	@echo "Installing p4steer into .venv" >&2
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e . >&2
	@$(BIN)/python -c 'import control_plane.planning.joint.planner' # compiles and caches its loops
	@touch $@

.venv/installed-dev: .venv/installed
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]' >&2
	@touch $@
