PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --constraint constraints.txt --editable
# Three workers keep two cores busy, because some tests wait for other processes.
PYTEST := OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses 3 --dist loadfile --no-loadscope-reorder

.PHONY: install demo test quick lint format docs benchmark gpu-check wheels

install: $(VENV)/installed

# An environment of another Python, or one whose install failed, is made anew.
WHICH := -c "import sys; print(sys.base_prefix, sys.version)"
ifneq ($(shell $(PYTHON) $(WHICH)),$(shell test -f $(VENV)/usable && $(BIN)/python $(WHICH) 2>/dev/null))
.PHONY: $(VENV)/usable
CLEAR := $(if $(wildcard $(VENV)/pyvenv.cfg),--clear)
endif

# What a user needs.
$(VENV)/usable: pyproject.toml constraints.txt
	rm -f $@
	$(PYTHON) -m venv $(CLEAR) $(VENV)
	$(PIP) .
	touch $@

# The same, with the tools for development.
$(VENV)/installed: $(VENV)/usable
	$(PIP) '.[dev]'
	touch $@

demo: $(VENV)/usable
	$(BIN)/batlight demo
	@echo "To get the command batlight in your shell: source $(BIN)/activate"

test: install
	$(PYTEST)

# About a minute, and still some tests of each area.
quick: install
	$(PYTEST) -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The base install must need no compiler. This asks the package index, and installs nothing.
wheels: install
	set -e; for system in x86_64-manylinux_2_28 aarch64-manylinux_2_28 x86_64-pc-windows-msvc aarch64-apple-darwin; do \
	for python in 3.11 3.12 3.13 3.14; do echo $$system $$python; \
	MACOSX_DEPLOYMENT_TARGET=14.0 $(BIN)/uv pip compile --quiet --only-binary :all: pyproject.toml \
	--constraint constraints.txt --python-platform $$system --python-version $$python >/dev/null; done; done

docs: install
	$(BIN)/mkdocs build --strict

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

gpu-check: install
	$(BIN)/python benchmarks/gpu_check.py

benchmark: install
	$(BIN)/python benchmarks/mamba_layer.py
	$(BIN)/python benchmarks/first_use.py
	$(BIN)/python benchmarks/stream.py
	$(BIN)/python benchmarks/service.py
	$(BIN)/python benchmarks/read.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/fleet.py
	$(BIN)/python benchmarks/firmware.py
	$(BIN)/python benchmarks/fit_overhead.py
