PYTHON ?= python3
ARGS ?= --family rand --nodes 23m
BASE ?= main

BIN := .venv/bin
# More workers than CI has cores, since many tests block on a child process.
PYTEST_WORKER_FLAGS := --numprocesses 3
RUST_SOURCES := Cargo.toml Cargo.lock $(shell find rust -type f)
export VIRTUAL_ENV := $(CURDIR)/.venv
export PATH := $(VIRTUAL_ENV)/bin:$(PATH)

.PHONY: bench docs test test-rust test-python test-long test-lowest lint lint-python lint-rust benches benches-full compare

bench: .venv/.built
	$(BIN)/irrs-bench $(ARGS)

# Building the extension uses only one core, so the Rust tests run concurrently.
test:
	$(MAKE) --jobs 2 test-python test-rust

test-rust:
	cargo test --locked --package irrs-core --package irrs-prism

# The two prerequisites are built sequentially, since both install into .venv.
test-python:
	$(MAKE) .venv/.dev
	$(MAKE) .venv/.built
	$(BIN)/pytest $(PYTEST_WORKER_FLAGS) -m "not long"

test-long: .venv/.built .venv/.dev
	$(BIN)/pytest $(PYTEST_WORKER_FLAGS) -m long

# Runs the Python tests with each dependency and extra at its minimum version in pyproject.toml.
test-lowest: .venv/.built
	$(PYTHON) -m venv --clear .venv/lowest
	$(BIN)/python scripts/lowest.py > .venv/lowest/pins.txt
	.venv/lowest/bin/pip install --quiet --requirement .venv/lowest/pins.txt hypothesis pytest pytest-xdist
	$(BIN)/pip --python .venv/lowest/bin/python install --quiet --no-deps .
	.venv/lowest/bin/pytest $(PYTEST_WORKER_FLAGS)

docs: .venv/.dev
	$(BIN)/zensical build --clean --strict

lint: lint-python lint-rust

lint-python: .venv/.built .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest irrs._core

lint-rust:
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- --deny warnings

benches: .venv/.built .venv/.dev
	$(BIN)/pytest benches -m "not full"

benches-full: .venv/.built .venv/.dev
	$(BIN)/pytest benches

compare: .venv/.built .venv/.dev
	$(BIN)/python scripts/compare.py $(BASE)

.venv/.created:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "maturin>=1.17.3,<2" "pip>=26.3"
	touch $@

.venv/.built: .venv/.created pyproject.toml $(RUST_SOURCES)
	$(BIN)/maturin develop --release --locked
	touch $@

.venv/.dev: .venv/.created pyproject.toml
	$(BIN)/pip install --quiet --no-compile --only-binary pygambit --group checks
	touch $@
