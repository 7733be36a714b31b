PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
OLDEST := .venv-oldest
SAMPLERS := .venv-samplers
# One thread a worker. glibc keeps freed memory, which many small fits would otherwise map anew.
TESTING := OMP_NUM_THREADS=1 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_TRIM_THRESHOLD_=268435456
WORKERS := -n 2 --dist worksteal

.PHONY: demo test lint pytest test-slow test-oldest test-samplers gpu-check docs peers results

demo: $(READY)
	$(BIN)/tgp-top demo

test: $(READY)
	$(MAKE) -j 2 --output-sync lint pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

pytest: $(READY)
	$(TESTING) $(BIN)/pytest $(WORKERS) -m "not slow"

test-slow: $(READY)
	$(TESTING) $(BIN)/pytest $(WORKERS) -m slow

test-oldest: $(OLDEST)/.ready
	$(TESTING) $(OLDEST)/bin/python -m pytest $(WORKERS)

test-samplers: $(SAMPLERS)/.ready
	$(SAMPLERS)/bin/python -c "import torch_geometric.typing as t; assert t.WITH_TORCH_SPARSE"
	$(TESTING) $(SAMPLERS)/bin/python -m pytest tests/pyg/test_batches.py tests/pyg/test_data_contracts.py

gpu-check: $(READY)
	$(BIN)/python -m benchmarks.gpu_check

docs: $(READY)
	$(BIN)/sphinx-build -W -q docs build/docs

peers: $(READY)
	$(BIN)/pip install -q -e ".[peers]"

results: peers
	$(BIN)/python -m benchmarks.results

# torch goes in first, at the tested version, so that no other package chooses one.
$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==2.13.0
	$(BIN)/pip install -q -e ".[dev]"
	touch $@

# Every lower bound of pyproject.toml, but for those of the tools in `dev`.
$(OLDEST)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	sed '/^dev = /,$$d' pyproject.toml | grep -v setuptools | grep -oE '[a-z_0-9-]+>=[0-9.]+' \
		| sed 's/>=/==/' > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install -q -r $(OLDEST)/bounds.txt -e ".[dev]"
	touch $@
# PyG's samplers are compiled against one torch, and conda-forge has both.
$(SAMPLERS)/.ready: pyproject.toml
	micromamba create -q -y -p $(abspath $(SAMPLERS)) -c conda-forge python=3.11 pip pytorch_sparse "pytorch=*=cpu*"
	$(SAMPLERS)/bin/python -m pip install -q -e . pytest hypothesis
	touch $@
