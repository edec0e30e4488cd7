# Each target sets up what it needs in .venv, once.
PYTHON ?= python3
VENV ?= .venv
TORCH = torch==2.13.0
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --prefer-binary

# The oldest releases that setup.cfg allows.
FLOORS = numpy==1.26.0 numba==0.62.0 scipy==1.12.0 laspy==2.5.0 torch-geometric==2.5.0
PYTEST_ARGS ?=
INTERPRET = TRITON_INTERPRET=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q
HARD = test_build or test_upsample or fps or coverage or rabs or (test_glr and triton-1 and adaptive)

.PHONY: demo docs test test-all test-cluster test-floors test-triton triton-kernels triton-hard-cases lint

demo: $(VENV)/.package
	$(BIN)/torchsample warmup
	$(BIN)/torchsample demo

test: $(VENV)/.tools
	$(BIN)/python -m pytest -m "not cluster" $(PYTEST_ARGS)

test-all: test test-cluster test-floors

# The comparisons with torch-cluster.
test-cluster: $(VENV)/.cluster
	$(BIN)/python -c "import torch_cluster"
	$(BIN)/python -m pytest -m cluster

# The suite with the oldest dependencies. Their numba needs a cache of its own.
test-floors:
	OMP_NUM_THREADS=1 NUMBA_CACHE_DIR=$(abspath $(VENV))/floors/kernels $(MAKE) test \
		VENV=$(VENV)/floors TORCH="$(TORCH) $(FLOORS)" PYTEST_ARGS='-m "not cluster and not slow"'

# The GPU kernels, in Triton's interpreter and its compiler. It needs no GPU.
test-triton: $(VENV)/.tools
	$(MAKE) -j2 triton-kernels triton-hard-cases

triton-kernels:
	$(INTERPRET) tests/triton_checks tests/kernels/test_conformance.py -k triton

triton-hard-cases:
	$(INTERPRET) tests/graph tests/sampling tests/reconstruction -k "triton and awkward and ($(HARD))"

# The manual and the API reference. It needs no network, and any warning fails it.
docs: $(VENV)/.docs
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs
	@echo "Open build/docs/README.html"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.package: setup.cfg
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) $(TORCH)
	$(INSTALL) $(TORCH) --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(INSTALL) $(TORCH) --upgrade setuptools wheel
	$(INSTALL) $(TORCH) --editable '.[dev]'
	touch $@

$(VENV)/.docs: $(VENV)/.package
	$(INSTALL) $(TORCH) --editable '.[docs]'
	touch $@

# torch-cluster is published as source, and builds against the installed torch.
$(VENV)/.cluster: | $(VENV)/.tools
	CFLAGS="-O2 -g0" $(INSTALL) --no-build-isolation $(TORCH) torch-cluster==1.6.3
	touch $@
