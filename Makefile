PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: quickstart test test-device lint docs benchmark real tables

quickstart: .venv/.base
	$(BIN)/python tutorials/quickstart.py

# Many tests start a new interpreter, which would otherwise compile the package each time.
test: .venv/.dev
	$(BIN)/python -m compileall -q botorch_hetgp botorch_hetgp_cli
	$(PYTEST)

# The CUDA cases, on an emulated second device. They skip where there is no C++ compiler.
test-device: .venv/.dev
	$(PYTEST) -rs -p tests.second_device.plugin

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(if $(QUICK),HETGP_QUICK=1) $(if $(DRY),HETGP_DRY=1) $(BIN)/mkdocs build --strict

# make benchmark [DATA=folder] [DEVICE=cuda] [ONLY="prediction search"] [PEER=1]
FLAGS = $(if $(DATA),--data "$(DATA)") $(if $(PEER),--peer)
benchmark: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY) --device $(DEVICE) $(FLAGS)

# make real [DATA=folder] [ONLY=...] [PEER=1] [SEED=first]. SimOpt pins NumPy, so this has its own
# environment.
real: .venv-real/.real
	.venv-real/bin/python -m benchmarks $(or $(ONLY),real) $(FLAGS) $(if $(SEED),--first-seed $(SEED))

# make tables DATA=folder regenerates docs/benchmarks.md.
tables: .venv-real/.real
	OMP_NUM_THREADS=1 .venv-real/bin/python -m benchmarks.page $(FLAGS)

.venv-real/.real: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-real
	.venv-real/bin/python -m pip install --quiet -c constraints.txt -e ".[real]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[dev]"
	touch $@ .venv/.base
