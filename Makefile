PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint reproduce

.venv/.user: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: .venv/.user
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,onnx]"
	touch $@

DEMO := runs/duffing-$(shell date +%Y%m%d-%H%M%S)

demo: .venv/.user
	$(BIN)/sdpi train sdpi_rl/Duffing-v0 --out $(DEMO)
	$(BIN)/sdpi audit $(DEMO)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

test: lint
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

# make reproduce ARGS="lqr --full" runs one experiment, with all of the paper's seeds.
reproduce: .venv/.user
	$(BIN)/python -m benchmarks.paper $(ARGS)
