PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo serve test lint bench mutants

# The demo has a database of its own, in memory, whatever DATABASE_URL says.
demo: $(VENV)/installed
	@DATABASE_URL=sqlite://:memory: $(BIN)/python manage.py demo

serve: $(VENV)/installed
	@$(BIN)/python manage.py seed
	$(BIN)/python manage.py runserver $(ADDRESS)

test: $(VENV)/installed
	$(BIN)/pytest -q -n auto $(ARGS)

bench: $(VENV)/installed
	@$(BIN)/pip install -q -e '.[bench]'
	$(BIN)/python -m benchmarks $(ARGS)

mutants: $(VENV)/installed
	@$(BIN)/pip install -q -e '.[mutation]'
	WORLDS=3 $(BIN)/mutmut run $(ARGS)
	$(BIN)/mutmut results

lint: $(VENV)/installed
	$(BIN)/pip install -q -e '.[lint]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	DATABASE_URL=sqlite://:memory: $(BIN)/python manage.py makemigrations --check --dry-run

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --disable-pip-version-check -e '.[test]'
	@touch $@
