PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The workers fill the cores, so threads in their BLAS would only wait for one another.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test test-slow lint notebooks package docs bench

demo: $(VENV)/base.installed
	$(BIN)/lmx fit sleepstudy "Reaction ~ Days + (Days | Subject)" --bootstrap 10000

test: $(VENV)/test.installed
	$(PYTEST) -m "not slow" --dist loadfile

test-slow: $(VENV)/test.installed
	$(PYTEST) -m slow --dist worksteal

lint: $(VENV)/test.installed $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/python .ci/check_interface.py
	$(BIN)/python .ci/check_docstrings.py

notebooks: $(VENV)/notebooks.installed
	$(BIN)/jupyter-execute $(SAVE) notebooks/*.ipynb

package: $(VENV)/lint.installed
	$(BIN)/python -m build --quiet
	PYTHON=$(PYTHON) bash .ci/check-package

docs: $(VENV)/docs.installed
	$(BIN)/python docs/site/build.py
	@echo "Open build/site/index.html"

bench: $(VENV)/bench.installed
	$(BIN)/python -m benchmarks $(TOPICS)

$(VENV)/base.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("lmx needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	@# pip does this for an ordinary install. Where Python may write no bytecode, every start would compile the source.
	$(BIN)/python -m compileall -q lmx
	@touch $@

$(VENV)/%.installed: $(VENV)/base.installed
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
