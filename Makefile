# Each target sets up its own environment, with only Python 3.11 or newer and make.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test quick lint docs bench clean

demo: $(VENV)/.core
	$(BIN)/jaxprox demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --dist loadfile $(ARGS)

quick: $(VENV)/.test
	$(BIN)/pytest -m quick $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# For example: make bench NAME=partial_steps
NAME ?= qp
bench: $(VENV)/.bench
	$(BIN)/python -m bench.$(NAME) $(ARGS)

clean:
	rm -rf .venv .venv-* build dist site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# PINS holds extra requirements, such as one version of jax.
$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]" $(PINS)
	touch $@
