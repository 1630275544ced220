PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder
# A browser, clusters, crashes, floods and damage. With HEAVY= they run in `make test` too.
HEAVY := tests/dashboard tests/chaos tests/stress tests/cluster tests/generated \
	tests/backup/test_moving.py tests/core/test_crashes.py tests/integrity/test_losses.py \
	tests/signals/test_durability.py tests/ssh/test_rotation.py \
	tests/core/test_replay.py tests/instances/test_reconciler.py tests/retention/test_prune.py

# Without bytecode caches, each of the many servers that the tests start would compile itself anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-real lint bench chaos pins

run: .venv/run
	@exec $(BIN)/botplane up --demo $(ARGS)

test: .venv/dev
	$(PYTEST) $(addprefix --ignore=,$(HEAVY)) $(ARGS)

test-real: .venv/dev
	$(PYTEST) $(HEAVY) tests/real $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports --no-logo

bench: .venv/bench
	$(BIN)/python -m benchmarks $(ARGS)

chaos: .venv/dev
	$(BIN)/python -m tests.chaos $(ARGS)

# Rewrites constraints.txt from pyproject.toml. ARGS=--upgrade moves every pin forward.
pins:
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 \
		--no-header --no-annotate --quiet -o constraints.txt $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"botplane needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/run

.venv/bench: .venv/dev
	$(INSTALL) -e '.[bench]'
	@touch $@
