# Each target makes the virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := -m pip install --quiet --no-compile

# The tests start hundreds of interpreters, which would each compile the source if Python may not cache it.
unexport PYTHONDONTWRITEBYTECODE

# An editable install tells of folders that could hide the packages, which here are the packages themselves.
export PYTHONWARNINGS := ignore:Editable installation

.PHONY: compare docs quick test pytest lint test-lower-bounds test-rl-zoo test-rllib test-d3rlpy

compare: $(VENV)/.train-installed
	$(BIN)/ehrx compare

docs: $(VENV)/.docs-installed
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/docs

quick: $(VENV)/.storm-considered
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal --quick

test: $(VENV)/.test-installed
	touch $(VENV)/.docs-installed  # the test extra includes it
	$(MAKE) --no-print-directory --jobs 2 lint docs pytest

pytest: $(VENV)/.storm-considered
	$(BIN)/python -m pytest -q --numprocesses 2 --dist worksteal

lint: $(VENV)/.test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/check-jsonschema --builtin-schema vendor.citation-file-format CITATION.cff
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml

test-lower-bounds:
	$(PYTHON) -m venv $(VENV)/lowest
	$(PYTHON) scripts/lower_bounds.py > $(VENV)/lowest/requirements.txt
	$(VENV)/lowest/bin/python $(INSTALL) --requirement $(VENV)/lowest/requirements.txt --editable .
	$(VENV)/lowest/bin/python -m pytest -q --numprocesses 2 --dist worksteal

test-rl-zoo: $(VENV)/rl-zoo/.ready
	$(<D)/bin/python -m pytest -q tests/frameworks/check_rl_zoo.py

# Ray gets a network with only loopback. The second variable makes it take that for its own address.
test-rllib: $(VENV)/rllib/.ready
	RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 unshare --net --map-root-user \
		sh -c 'ip link set lo up && $(<D)/bin/python -m pytest -q tests/frameworks/check_rllib.py'

test-d3rlpy: $(VENV)/d3rlpy/.ready
	$(<D)/bin/python $(INSTALL) --no-deps d3rlpy==2.8.1
	$(<D)/bin/python -m pytest -q tests/frameworks/check_d3rlpy.py

# The pip that comes with Python 3.11 takes over half as long again to install the tests' packages.
$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$@ $(INSTALL) --constraint constraints.txt pip

.PRECIOUS: $(VENV)/.%-installed
$(VENV)/.%-installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --constraint constraints.txt --editable ".[$*,fast]"
	touch $@

# Without a wheel, stormpy would have to be built against Storm itself, so Storm's tests are skipped.
$(VENV)/.storm-considered: scripts/storm_wheel.py $(VENV)/.test-installed
	storm=$$($(BIN)/python $<) && { [ -z "$$storm" ] || $(BIN)/python $(INSTALL) --constraint constraints.txt $$storm; }
	touch $@

# Each of these libraries conflicts with one pin, so it has an environment of its own with the other pins.
$(VENV)/rl-zoo/.ready: PACKAGES := rl_zoo3==2.9.2
$(VENV)/rl-zoo/.ready: UNPINNED := python-dateutil
$(VENV)/rllib/.ready: PACKAGES := "ray[rllib]==2.61.0" torch
$(VENV)/rllib/.ready: UNPINNED := gymnasium
# d3rlpy itself comes without its requirements, since it pins Gymnasium 1.0. These are the others.
$(VENV)/d3rlpy/.ready: PACKAGES := torch click colorama dataclasses-json gym h5py scikit-learn structlog tqdm
$(VENV)/%/.ready: Makefile pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	grep -v '^$(UNPINNED)==' constraints.txt > $(@D)/constraints.txt
	$(@D)/bin/python $(INSTALL) --constraint $(@D)/constraints.txt --editable . $(PACKAGES) pytest pytest-timeout
	touch $@
