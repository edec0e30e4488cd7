# Each target sets up what it needs in .venv, once.
PYTHON ?= python3
VENV ?= .venv
TORCH = torch==2.13.0
TRITON = 'triton==3.6.0; sys_platform == "linux"'
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --prefer-binary

# The oldest releases that setup.cfg allows.
FLOORS = numpy==1.26.0 numba==0.62.0 scipy==1.12.0 laspy==2.5.0 torch-geometric==2.5.0

# One process for each core. Where a test asks for more threads, the idle ones must not spin.
PYTEST = OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive \
	$(BIN)/python -m pytest --numprocesses auto --dist worksteal
PYTEST_ARGS ?=

# What runs on the compiled GPU kernels: their contracts, the hard cases, and their own tests.
GPU_TESTS = \
	tests/kernels/test_conformance.py \
	tests/kernels/test_tile_coverage.py \
	tests/graph/test_build.py::test_awkward_clouds_have_finite_weights_and_gradients \
	tests/sampling/test_contract.py::test_awkward_clouds \
	tests/sampling/test_contract.py::test_an_empty_cloud_gives_nothing \
	tests/sampling/test_contract.py::test_a_cloud_ignores_the_rest_of_its_batch \
	--deselect 'tests/sampling/test_contract.py::test_a_cloud_ignores_the_rest_of_its_batch[adaptive' \
	tests/sampling/test_fps.py::test_awkward_clouds_match_the_definition \
	tests/reconstruction/test_upsample.py::test_awkward_clouds_match_naive \
	tests/reconstruction/test_glr.py::test_awkward_clouds_give_finite_values_and_gradients \
	tests/nn/test_guided.py::test_a_device_gives_the_same_and_need_not_wait \
	tests/gpu

.PHONY: demo docs kernels lint test test-all test-cluster test-floors test-newest test-quick test-triton

demo: $(VENV)/.package
	$(BIN)/torchsample demo

# Compiled once here, the CPU kernels are not compiled again by each process of the tests.
kernels: $(VENV)/.tools
	$(BIN)/torchsample warmup

test: kernels
	$(PYTEST) -m "not cluster" $(PYTEST_ARGS)

test-quick: kernels
	$(PYTEST) -m "not cluster and not slow" $(PYTEST_ARGS)

# The compiled GPU kernels, in an emulator. It needs gcc, and no GPU.
test-triton: kernels
	$(PYTEST) --pretend-gpu $(GPU_TESTS) $(PYTEST_ARGS)

test-all: test test-triton test-cluster test-floors test-newest

# The comparisons with torch-cluster, whose build is slow.
test-cluster: $(VENV)/.cluster
	$(BIN)/python -c "import torch_cluster"
	$(BIN)/python -m pytest -m cluster

# The quick tests with the oldest dependencies. Their numba needs a cache of its own.
test-floors:
	NUMBA_CACHE_DIR=$(abspath $(VENV))/floors/kernels \
		$(MAKE) test-quick VENV=$(VENV)/floors TORCH="$(TORCH) $(FLOORS)"

# The suite and the emulator with the newest torch and Triton.
test-newest: $(VENV)/.newest
	$(MAKE) test test-triton VENV=$(VENV)/newest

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
	$(INSTALL) $(TORCH) $(TRITON) --editable '.[dev]'
	touch $@

$(VENV)/.docs: $(VENV)/.package
	$(INSTALL) $(TORCH) --editable '.[docs]'
	touch $@

# torch asks for one release of Triton, so the newest is installed over it.
$(VENV)/.newest:
	$(MAKE) $(VENV)/newest/.tools VENV=$(VENV)/newest TORCH=torch TRITON=
	$(VENV)/newest/bin/python -m pip install --disable-pip-version-check --no-deps --upgrade triton
	touch $@

# torch-cluster is published as source, and builds against the installed torch. Leaving out the
# debugging symbols shortens the build.
$(VENV)/.cluster: | $(VENV)/.tools
	CXXFLAGS=-g0 $(INSTALL) --no-build-isolation --no-deps torch-cluster==1.6.3
	touch $@
