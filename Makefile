# Each target sets up what it needs in .venv, once.
PYTHON ?= python3
VENV ?= .venv
TORCH = torch==2.13.0
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --disable-pip-version-check --prefer-binary

.PHONY: demo test lint

demo: $(VENV)/.package
	$(BIN)/torchsample demo

test: $(VENV)/.tools $(VENV)/.cluster
	$(BIN)/python -m pytest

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

# torch-cluster is published as source, and builds against the installed torch.
$(VENV)/.cluster: | $(VENV)/.tools
	CFLAGS="-O2 -g0" $(INSTALL) --no-build-isolation $(TORCH) torch-cluster==1.6.3
	touch $@
