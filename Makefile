# Each target sets up what it needs. They take Rust, Python 3.10 or later, and a C compiler.

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-release test-burn build-burn-tests test-adapters test-heavy test-install lint lint-rust bench install

demo: install
	$(BIN)/python examples/relax_crystals.py

# The tests compile the kernels with NVRTC.
test lint: EXTRAS := [cuda]
test-heavy: EXTRAS := [ray]
bench: EXTRAS := [strain]

# Built together with the rest, burn's back ends would change the features of CubeCL, which would be compiled again.
BURN := mlipd-kernels mlipd-tensor-tests
BURN_TESTS := cargo test $(BURN:%=--package %) --features mlipd-kernels/fusion

# Only the tests are told where NVRTC is. A build that saw it would start again.
NVRTC = $(abspath $(wildcard .venv/lib/*/site-packages/nvidia/cu13))
WITH_NVRTC = --config 'target."cfg(unix)".runner=["env", "CUDA_PATH=$(NVRTC)", "LD_LIBRARY_PATH=$(NVRTC)/lib"]'

# Each of the two leaves a core idle for minutes.
test: install .venv/dev-installed
	$(MAKE) --jobs=2 test-release test-burn
	$(BIN)/python -m pytest --numprocesses=2 --dist=loadgroup --no-loadscope-reorder

test-release:
	cargo test --release --workspace $(BURN:%=--exclude %) --exclude mlipd-kernels-bench

test-burn:
	$(BURN_TESTS) $(WITH_NVRTC)

build-burn-tests:
	$(BURN_TESTS) --no-run

# The workers and the TorchSim model against the real packages, which take many gigabytes.
# It needs Python 3.11 and 3.12, and a C++ compiler.
test-adapters: install .venv/dev-installed
	$(BIN)/python -m pytest $(wildcard tests/adapters/check_*.py) --capture=no $(ARGS)

# Whole campaigns on real models and on a local Ray cluster, and the slowest models and kernels on the GPU. They read ../shared.
test-heavy: install .venv/dev-installed
	$(BIN)/python -m pytest $(wildcard tests/heavy/check_*.py) --capture=no $(ARGS)
	$(BURN_TESTS) --test library -- --ignored
	$(BIN)/python -m pytest -m heavy --numprocesses=2 --dist=loadgroup --no-loadscope-reorder

# The wheel, pip and cargo from the last commit, and the lowest releases. ARGS="-k wheel", or pip, cargo or lowest, runs one.
test-install: install .venv/dev-installed
	$(BIN)/python -m pytest $(wildcard tests/install/check_*.py) --capture=no --verbose $(ARGS)

lint-rust:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --all-features -- --deny warnings
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target -- --deny warnings

lint: lint-rust install .venv/dev-installed
	$(BIN)/buf lint proto
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy

bench: install
	$(BIN)/python -m pip install --quiet --group bench
	$(BIN)/python -m bench $(ARGS)

# Everything runs against the package as a user would install it. Cargo rebuilds only what has changed.
install: .venv/created
	@echo "Building mlipd, which takes about ten minutes on two cores the first time"
	$(BIN)/python -m pip install --quiet ".$(EXTRAS)"

.venv/created:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	touch $@

.venv/dev-installed: .venv/created pyproject.toml
	$(BIN)/python -m pip install --quiet --group dev
	touch $@
