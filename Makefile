# Each target sets up what it needs. They take Rust, Python 3.10 or later, and a C compiler.

PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench install

demo: install
	$(BIN)/python examples/relax_crystals.py

test: install .venv/dev-installed
	cargo test --release --workspace
	$(BIN)/python -m pytest

lint: install .venv/dev-installed
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- --deny warnings
	$(BIN)/ruff format --check
	$(BIN)/ruff check
	$(BIN)/mypy

bench: install
	$(BIN)/python -m pip install --quiet --group bench
	$(BIN)/python -m bench $(ARGS)

# Everything runs against the package as a user would install it. Cargo rebuilds only what has changed.
install: .venv/created
	@echo "Building mlipd, which takes a few minutes the first time"
	$(BIN)/python -m pip install --quiet .

.venv/created:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	touch $@

.venv/dev-installed: .venv/created pyproject.toml
	$(BIN)/python -m pip install --quiet --group dev
	touch $@
