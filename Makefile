# Every target creates its environment if that is missing or out of date. `.venv` gets the versions
# in constraints.txt, which are those that were tested.
PYTHON ?= $(shell bash .ci/find-python 3.13 3.12 3.11 3)
OLDEST_PYTHON ?= $(shell bash .ci/find-python 3.11)
PAPERS ?= site_specific
BIN := .venv/bin
PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
VERSION_TESTS := -m versions tests/core tests/sweeps tests/cli tests/io tests/claims tests/fitting
JAX_VERSION := -c 'import jax, jaxlib; print(jax.__version__, jaxlib.__version__)'
RUNNERS := pytest pytest-xdist hypothesis

# Packages are installed without bytecode. If none is kept, each new process spends 3 s on imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: report test quick slow oldest newest constraints lint docs install

report: install
	$(BIN)/plasticity-jax reproduce $(PAPERS) --out report

test: .venv/has-test
	$(BIN)/python $(PYTEST) -m 'not slow'

# The longest notebooks, fits, gradients and studies.
slow: .venv/has-test
	$(BIN)/python $(PYTEST) -m slow

# The contracts, the engines and the catalogue, in about two minutes.
quick: .venv/has-test
	$(BIN)/python $(PYTEST) -m quick

# The engines, and each use of a dependency, on Python 3.11 and the lowest versions declared.
oldest: .venv-oldest/has-package
	.venv-oldest/bin/python $(PYTEST) $(VERSION_TESTS)

# The same tests on the newest versions, unless `make test` already has that JAX.
newest: .venv/has-package
	$(or $(PYTHON),false) -m venv --clear .venv-newest
	bash .ci/install .venv-newest --editable . $(RUNNERS)
	@if [ "$$(.venv-newest/bin/python $(JAX_VERSION))" = "$$($(BIN)/python $(JAX_VERSION))" ]; \
	then echo "The newest JAX is the one in constraints.txt, on which make test runs."; \
	else .venv-newest/bin/python $(PYTEST) $(VERSION_TESTS); fi

# Pin the newest versions, for every Python and platform. This needs uv. Then run `.ci/run`.
constraints:
	uv pip compile --quiet pyproject.toml --all-extras --universal --python-version 3.11 --upgrade \
	  --no-annotate --no-header --output-file constraints.txt

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

# The manual, as a site in site/. Any warning is an error.
docs: .venv/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

install: .venv/has-package

.venv/has-package: pyproject.toml constraints.txt
	$(or $(PYTHON),false) -m venv --clear .venv
	bash .ci/install .venv --constraint constraints.txt --editable .
	touch $@

.venv/has-%: .venv/has-package
	bash .ci/install .venv --constraint constraints.txt --editable '.[$*]'
	touch $@

.venv-oldest/has-package: pyproject.toml
	$(or $(OLDEST_PYTHON),false) -m venv --clear .venv-oldest
	.venv-oldest/bin/python .ci/lowest.py > .venv-oldest/lowest.txt
	bash .ci/install .venv-oldest -r .venv-oldest/lowest.txt --editable . $(RUNNERS)
	touch $@
