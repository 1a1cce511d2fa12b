# Any Python from 3.11 on: make demo PYTHON=python3.13
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install install-docs install-newest install-gpu-compiler demo docs gpu-compile test test-slow test-both test-newest test-long lint

install: .venv/installed

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "msbtm needs Python 3.11 or later: set PYTHON.")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

install-docs: .venv/installed-docs

.venv/installed-docs: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

install-newest: .venv-newest/installed

.venv-newest/installed: pyproject.toml .ci/install-newest
	PYTHON=$(PYTHON) .ci/install-newest
	touch $@

# XLA's GPU back end and NVIDIA's assembler, which work without a card. They stay apart, so that runs do not load them.
GPU_COMPILER := $(CURDIR)/.venv/gpu-compiler

install-gpu-compiler: .venv/installed-gpu-compiler

.venv/installed-gpu-compiler: .venv/installed
	rm -rf "$(GPU_COMPILER)"
	version=$$($(BIN)/python -c 'from importlib.metadata import version; print(version("jaxlib"))') && \
	$(BIN)/python -m pip install --quiet --no-deps --target "$(GPU_COMPILER)" \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version 'nvidia-cuda-nvcc==13.*' 'nvidia-nvvm==13.*'
	touch $@

# make gpu-compile ARGS="swimmer --particles 1e7 --devices 8 --hlo FILE"
gpu-compile: install-gpu-compiler
	@JAX_PLATFORMS=cpu PYTHONPATH="$(GPU_COMPILER)" PATH="$(GPU_COMPILER)/nvidia/cu13/bin:$$PATH" \
		$(BIN)/python -m hpc.gpu_compile $(or $(ARGS),--help)

demo: install
	$(BIN)/msbtm run swimmer --out runs/demo --set baselines=sde,noise_free --report

# The manual as a site. Any warning, such as a broken link, is an error.
docs: install-docs
	rm -rf build/docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs . build/docs
	@echo build/docs/index.html

PYTEST := $(BIN)/python -m pytest --dist=worksteal

test: install
	$(PYTEST) --numprocesses=2 -m 'not slow and not long' $(PYTEST_ARGS)

# Whatever compiles for long, the gallery, signals and real Slurm. The last start a private cluster, and are skipped
# where Slurm is not installed. Many wait, hence the third worker.
test-slow: install
	$(PYTEST) --numprocesses=3 -m 'slow and not long' $(PYTEST_ARGS)

# Those two at once, so that each works while the other waits.
test-both: install
	$(PYTEST) --numprocesses=3 -m 'not long' $(PYTEST_ARGS)

# A short set on the newest Python and JAX. Delete .venv-newest to look for newer ones.
test-newest: install-newest
	@.venv-newest/bin/python -c 'import jax, platform; print("Python", platform.python_version(), "and JAX", jax.__version__)'
	.venv-newest/bin/python -m pytest --dist=worksteal --numprocesses=2 -m newest $(PYTEST_ARGS)

# The remaining accuracy targets, and further cases of the above. Run it before a release.
test-long: install
	$(PYTEST) --numprocesses=2 -m long $(PYTEST_ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	shellcheck slurm/*.sh msbtm/batch/job.sh .ci/run .ci/install-newest
