PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check \
	--constraint constraints.txt --editable
# Some tests start Ray and Flower's servers. This wrapper, if present, leaves them only loopback.
ISOLATE ?= $(wildcard ../shared/loopback)
# Two workers fill two cores, and further threads would only spin.
PYTEST_IN = OMP_NUM_THREADS=1 $(ISOLATE) $(1)/python -m pytest --numprocesses 2 --dist worksteal
PYTEST = $(call PYTEST_IN,$(BIN))
# The tests start hundreds of processes, each of which would compile its modules anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-servers lint docs wheel oldest

demo: .venv/.base
	@echo "Comparing five methods on 1,797 digits at 10 simulated sites."
	@$(BIN)/fedkr compare

test: .venv/.dev
	$(PYTEST) -m 'not servers and not slow'

test-slow: .venv/.dev
	$(PYTEST) -m 'slow and not servers'

test-servers: .venv/.dev
	$(PYTEST) -m servers

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual in site/, and fails on a broken link.
docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# Builds the wheel, installs it without extras, and runs the README's quick starts with it.
wheel: .venv/.dev
	rm -rf build && $(BIN)/python -m build --wheel --outdir build/wheel . >/dev/null
	$(PYTHON) -m venv --without-pip build/env
	$(BIN)/python -m pip --python build/env install --quiet --no-compile \
		--constraint constraints.txt build/wheel/*.whl
	test $$(ls build/env/lib/*/site-packages/*/py.typed | grep -cE '/(fedkr|strategies|clients|simulations)/') = 4
	build/env/bin/python .ci/quickstart.py

# The tests that lean most on libraries, on the lowest versions that pyproject.toml allows.
# Its numba would replace the other's compiled kernels, so it has a cache of its own.
oldest: .venv/.dev
	rm -rf .venv/oldest && $(PYTHON) -m venv --without-pip .venv/oldest
	$(BIN)/uv pip compile --quiet --resolution lowest-direct --extra private --extra stats \
		--no-annotate pyproject.toml >.venv/oldest/pins.txt
	$(BIN)/python -m pip --python .venv/oldest install --quiet --no-compile \
		--requirement .venv/oldest/pins.txt --editable . \
		hypothesis odfpy openpyxl polars pytest pytest-xdist xlwt
	NUMBA_CACHE_DIR=$(CURDIR)/.venv/oldest/kernels $(call PYTEST_IN,.venv/oldest/bin) -m 'not slow' \
		tests/fedkr/data tests/fedkr/estimators tests/fedkr/privacy tests/fedkr/test_storage.py \
		tests/simulations/test_advice.py tests/simulations/test_commands.py \
		tests/simulations/test_outputs.py tests/simulations/test_report.py

$(BIN)/python:
	@echo "Making a virtual environment in .venv."
	@$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing fedkr and its dependencies there. That takes a few minutes, once."
	@$(INSTALL) .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing fedkr with all its extras, torch among them. That takes a few minutes, once."
	@$(INSTALL) '.[dev,deep,docs,faiss,h5ad,private,ray,stats]'
	@touch $@ .venv/.base
