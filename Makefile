PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PIP_INSTALL := $(BIN)/python -m pip install --constraint constraints.txt
# The tests run on two workers, and their matrices are too small to gain from threads.
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test lint install

demo: $(INSTALLED)
	$(BIN)/mfgp-embed run configs/wing_stand_in.yaml

test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m pytest --numprocesses 2 $(PYTEST_ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy mfgp_embed
	$(BIN)/lint-imports

install: $(INSTALLED)

# torch goes first and alone, so that no other package's range gets to choose its build.
$(INSTALLED): constraints.txt setup.cfg pyproject.toml | $(BIN)/pip
	$(PIP_INSTALL) torch==2.13.0
	$(PIP_INSTALL) --editable '.[dev]'
	touch $@

$(BIN)/pip:
	$(PYTHON) -m venv .venv
