# Any Python from 3.11 on: make demo PYTHON=python3.13
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-slow lint

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "msbtm needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/msbtm run swimmer --out runs/demo --set baselines=sde,noise_free
	@$(BIN)/msbtm report runs/demo

PYTEST := $(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

test: install
	$(PYTEST) -m 'not slow' $(PYTEST_ARGS)

# Long runs, and real Slurm. Those tests start a private cluster, and are skipped where Slurm is not installed.
test-slow: install
	$(PYTEST) -m slow $(PYTEST_ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	shellcheck slurm/*.sh msbtm/batch/job.sh .ci/run
