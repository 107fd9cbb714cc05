PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt

.PHONY: quickstart test lint docs benchmark

quickstart: .venv/.base
	$(BIN)/python tutorials/quickstart.py

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(if $(QUICK),HETGP_QUICK=1) $(BIN)/mkdocs build --strict

# make benchmark [DATA=folder] [DEVICE=cuda] [ONLY="prediction search"] [PEER=1] [SIMOPT=python]
benchmark: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY) --device $(DEVICE) $(if $(DATA),--data "$(DATA)") \
		$(if $(PEER),--peer) $(if $(SIMOPT),--simopt "$(SIMOPT)")

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@ .venv/.base
