PYTHON ?= python3
BIN := .venv/bin

.PHONY: gains test test-slow test-gpu gpu lint docs

gains: .venv/installed
	$(BIN)/torchdg gains advection

test: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 8 -m "not slow and not gpu"

test-slow: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 8 -m "slow and not gpu"

test-gpu: .venv/installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 -p tests.gpu.simulation -m gpu

gpu: .venv/installed-dev
	$(BIN)/python -c "import torch; assert torch.cuda.is_available(), 'torch sees no GPU'"
	$(MAKE) test-gpu
	$(BIN)/python -m experiments.benchmarks time_loop two_dimensions start_up --device cuda

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 PATH="$(CURDIR)/$(BIN):$$PATH" mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@ .venv/installed
