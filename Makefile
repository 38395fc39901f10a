PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo quick test test-all lint docs faults fuzz

demo: .venv/installed
	$(BIN)/calmonitor demo

quick: .venv/installed-dev
	$(PYTEST) -m "not slow and not exhaustive"

test: .venv/installed-dev
	$(PYTEST) -m "not exhaustive"

test-all: .venv/installed-dev
	$(PYTEST)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

faults: .venv/installed-dev
	$(BIN)/python -m tests.system.kills --kills 120
	$(BIN)/python -m pytest tests/system/test_outages.py tests/system/test_overlap.py

# Ten minutes for each parser. With -j they run side by side.
FUZZ_SECONDS ?= 600
fuzz: $(addprefix fuzz-,delimited dates numbers yaml jpeg_headers)

fuzz-%: .venv/installed-fuzz
	$(BIN)/python -m tests.fuzz.run $* $(FUZZ_SECONDS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	@echo 'Installing calmonitor into .venv. With PyTorch and MLflow, that takes a few minutes the first time.'
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable '.[dev]'
	touch .venv/installed $@

.venv/installed-fuzz: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . 'atheris>=2.3'
	touch $@
