# Each target builds the environment that it needs, in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs pictures notebooks

demo: $(VENV)/has-demo
	$(BIN)/bhmix demo --overwrite

test: $(VENV)/has-dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Builds the manual in site/. A broken link fails it.
docs: $(VENV)/has-dev
	$(BIN)/mkdocs build

pictures: $(VENV)/has-dev
	$(BIN)/python docs/draw_indian_pines.py
	$(BIN)/python docs/draw_examples.py

# Runs the notebooks at full size, and stores their pictures in them.
notebooks: $(VENV)/has-dev
	$(BIN)/python notebooks/run.py --save

$(VENV)/has-%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
