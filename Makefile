PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1
IN_PARALLEL := --numprocesses 2 --dist loadfile

.PHONY: demo test test-lowest lint docs

demo: .venv/installed
	$(BIN)/hubsec demo --out out/demo

test: .venv/installed-dev
	$(ONE_THREAD) $(BIN)/pytest $(IN_PARALLEL)

# Every dependency at the lower bound that pyproject.toml gives it.
test-lowest:
	$(PYTHON) -m venv out/lowest
	sed -nE 's/.*"([a-z0-9-]+)>=([0-9.]+).*/\1==\2/p' pyproject.toml | grep -v setuptools > out/lowest/bounds.txt
	out/lowest/bin/python -m pip install --quiet --constraint out/lowest/bounds.txt --editable ".[dev]"
	$(ONE_THREAD) out/lowest/bin/pytest $(IN_PARALLEL) -W ignore::DeprecationWarning \
		-W 'ignore:Generating overly large repr'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/python docs/tools/reference.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir out/doctrees docs out/docs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	touch $@ .venv/installed
