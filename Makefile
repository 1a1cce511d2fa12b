# Any Python from 3.11 on: make demo PYTHON=python3.13
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-slow test-long lint

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "msbtm needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/msbtm run swimmer --out runs/demo --set baselines=sde,noise_free
	@$(BIN)/msbtm report runs/demo

PYTEST := $(BIN)/python -m pytest --dist=worksteal

test: install
	$(PYTEST) --numprocesses=2 -m 'not slow and not long' $(PYTEST_ARGS)

# Real Slurm, signals and the gallery. The first start a private cluster, and are skipped where Slurm is not installed.
# They often wait, hence the third worker.
test-slow: install
	$(PYTEST) --numprocesses=3 -m 'slow and not long' $(PYTEST_ARGS)

# Every accuracy target, and further cases of the above. Run it before a release.
test-long: install
	$(PYTEST) --numprocesses=2 -m long $(PYTEST_ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	shellcheck slurm/*.sh msbtm/batch/job.sh .ci/run
