# Each target sets up its own virtual environment, with the tested versions.
PYTHON ?= python3
VENV ?= .venv
INSTALL = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
PYTEST = $(VENV)/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: demo test slow docs lint resolve

demo: $(VENV)/.installed
	$(VENV)/bin/redpsm3d demo

test: $(VENV)/.installed-test
	$(PYTEST)

slow: $(VENV)/.installed-slow
	$(PYTEST) -m slow

docs: $(VENV)/.installed-docs
	$(VENV)/bin/sphinx-build --quiet --fail-on-warning docs build/docs

lint: $(VENV)/.installed-test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache
	$(VENV)/bin/python .ci/check_layout.py

resolve: $(VENV)/.installed-test
	$(VENV)/bin/python .ci/resolve_constraints.py

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-test: $(VENV)/.installed
	$(INSTALL) --editable '.[test]'
	touch $@

$(VENV)/.installed-slow: $(VENV)/.installed-test
	$(INSTALL) --editable '.[viewer]' napari-ome-zarr vtk
	touch $@

$(VENV)/.installed-docs: $(VENV)/.installed
	$(INSTALL) --editable '.[docs]'
	touch $@
