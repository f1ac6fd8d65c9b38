PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-lowest lint docs docstrings examples notebooks install-check benchmark gpu-check simulations

demo: $(VENV)/.wooldridge
	$(BIN)/python examples/engel_surface.py build/engel_surface.png

# Tests in one file share compiled programs, so each file stays on one worker.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses=auto --maxprocesses=4 --dist=loadfile

# `make test TESTS=tests/solver` runs some of them.
test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(TESTS)

# The tests that touch the libraries, with the lowest version of each that pyproject.toml allows.
# Old releases warn of their own use of newer ones, so deprecations are no errors there.
test-lowest:
	mkdir -p build && $(PYTHON) tools/lowest_versions.py > build/lowest.txt
	PIP_CONSTRAINT=build/lowest.txt $(MAKE) test VENV=build/venv-lowest TESTS="$(LOWEST_TESTS)"

LOWEST_TESTS := -W ignore::DeprecationWarning tests/reading tests/cli \
	tests/functional/test_nonlinear.py tests/solver/test_smoothed.py \
	tests/data/test_formulas.py tests/data/test_errors.py tests/data/test_labels.py \
	tests/data/test_computed_terms.py tests/results/test_other_packages.py tests/results/test_results.py \
	tests/policies/test_policies.py tests/families/test_hard_panels.py tests/families/structural/test_design.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The examples on arrays are small and nearly all their time is compiling, so skip the optimiser.
QUICK = XLA_FLAGS=--xla_backend_optimization_level=0 OPENBLAS_NUM_THREADS=1 \
	JAXQR_CACHE_DIR="$(CURDIR)/build/compiled/$@"

# The build runs the `python` blocks of the manual and of the README.
docs: $(VENV)/.docs
	$(QUICK) $(BIN)/mkdocs build --strict

docstrings: $(VENV)/.test
	$(QUICK) $(BIN)/python -m pytest -q --doctest-modules jaxqr

examples: $(VENV)/.docs
	$(QUICK) $(BIN)/python examples/network.py

# `make notebooks WRITE=1` stores the new outputs.
notebooks: $(VENV)/.notebooks
	$(QUICK) $(BIN)/python tools/run_notebooks.py $(if $(WRITE),--write)

install-check:
	PYTHON=$(PYTHON) tools/check_install.sh

# Needs R with quantreg and conquer: on Debian, apt-get install r-cran-quantreg r-cran-conquer.
benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks.speed

# Installs nothing: it takes .venv if there is one, and else the Python that has JAX for your GPU.
# `make gpu-check ROWS=1000000 JOBS=papers_surface` runs one job on more rows.
ROWS ?= 100000
gpu-check:
	JAXQR_NO_CACHE=1 $(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu $(ROWS) $(JOBS)

simulations: $(VENV)/.wooldridge
	$(BIN)/python -m benchmarks.table_6_1
	$(BIN)/python -m benchmarks.kim_muller
	$(BIN)/python -m benchmarks.efficiency
	$(BIN)/python -m benchmarks.coverage_study
	$(BIN)/python -m benchmarks.joint_tests
	$(BIN)/python -m benchmarks.coverage_linear
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.policies
	$(BIN)/python -m benchmarks.censoring
	$(BIN)/python -m benchmarks.distributions
	$(BIN)/python -m benchmarks.precision
	$(BIN)/python -m benchmarks.real_warnings
	$(BIN)/python -m benchmarks.nonlinear_fits

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra of pyproject.toml.
$(addprefix $(VENV)/.,wooldridge test lint docs notebooks benchmark): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
