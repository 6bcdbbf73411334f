# Each target makes the environment that it needs in .venv.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oldest lint docs bench bench-quick
.PRECIOUS: $(VENV)/.has-%

demo: $(VENV)/.has-demo
	$(BIN)/lss-dask demo

test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

# The same tests, with each dependency at its lower bound in pyproject.toml.
test-oldest: $(VENV)/oldest/.installed
	OPENBLAS_NUM_THREADS=1 $(VENV)/oldest/bin/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.has-bench $(VENV)/adelie/bin/python $(VENV)/r/bin/Rscript
	$(BIN)/python -m benchmarks.run

bench-quick: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks.run --quick

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/oldest/.installed: pyproject.toml | $(BIN)/python
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet "uv>=0.8"
	$(@D)/bin/uv pip install --quiet --python $(@D)/bin/python --resolution lowest-direct \
		--requirement pyproject.toml --extra test --editable .
	touch $@

# adelie needs an older NumPy than the package does.
$(VENV)/adelie/bin/python: | $(BIN)/python
	$(PYTHON) -m venv $(VENV)/adelie
	$@ -m pip install --quiet "adelie>=1.1.52" "numpy<2"

$(VENV)/r/bin/Rscript: | $(BIN)/python
	micromamba create --quiet --yes --prefix $(abspath $(VENV))/r --channel conda-forge r-fixest r-data.table r-lme4 r-mgcv

# s3fs pins botocore, and pip would try hundreds of releases of boto3 to find the one that fits.
$(VENV)/.has-s3: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile s3fs
	$(BIN)/python -m pip install --quiet --no-compile \
		"boto3==$$($(BIN)/python -c 'import botocore; print(botocore.__version__)')"
	touch $@

$(VENV)/.has-test $(VENV)/.has-bench: $(VENV)/.has-s3

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
