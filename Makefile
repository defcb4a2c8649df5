PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PIP_INSTALL := $(BIN)/python -m pip install --constraint constraints.txt
# The tests run on two workers, and their matrices are too small to gain from threads.
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Each worker takes whole files, so that a file's fixtures are fitted once.
PYTEST := pytest --numprocesses 2 --dist loadfile
# Environments of their own: one with the lowest versions that setup.cfg allows, and one with the peers.
LOWEST ?= .venv-lowest
PEERS ?= .venv-peers
# The turbine's flow solver needs Python 3.12 and is under the GPL, so it has an environment of its own too.
TURBINE := experiments/turbine
PYTHON312 ?= python3.12

.PHONY: demo gpu test test-slow test-lowest lint docs install peers turbine-solver vendor

demo: $(INSTALLED)
	$(BIN)/mfgp-embed run configs/turbine.yaml
	$(BIN)/mfgp-embed explore results/turbine --out results/turbine/explorer.html

test: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m $(PYTEST) -m "not slow" $(PYTEST_ARGS)

test-slow: $(INSTALLED)
	$(ONE_THREAD) $(BIN)/python -m $(PYTEST) -m slow $(PYTEST_ARGS)

# With torch's CUDA build in .venv: the CUDA tests, then the 85-input fit on the GPU and on the processor.
gpu: $(INSTALLED)
	$(BIN)/python -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch finds no CUDA device.')"
	$(BIN)/python -m pytest -k cuda
	$(BIN)/python experiments/gpu_speed.py

test-lowest: $(LOWEST)/.installed
	$(ONE_THREAD) $(LOWEST)/bin/python -m $(PYTEST) $(PYTEST_ARGS)

peers: $(PEERS)/.installed
	@echo "Run: $(PEERS)/bin/python experiments/compare_peers.py FOLDER"

turbine-solver: $(TURBINE)/.venv/.installed
	$(ONE_THREAD) $(TURBINE)/.venv/bin/python $(TURBINE)/solve.py --baseline

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy mfgp_embed
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

install: $(INSTALLED)

# The libraries that the explorer embeds. They are committed, so only an upgrade of them needs npm.
vendor: $(INSTALLED)
	$(BIN)/python .ci/vendor.py

# torch goes first and alone, so that no other package's range gets to choose its build.
$(INSTALLED): constraints.txt setup.cfg pyproject.toml | $(BIN)/pip
	$(PIP_INSTALL) torch==2.13.0
	$(PIP_INSTALL) --editable '.[dev]'
	touch $@

$(LOWEST)/.installed: .ci/lowest.py setup.cfg pyproject.toml | $(LOWEST)/bin/pip
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --constraint $(LOWEST)/constraints.txt --editable '.[dev]'
	touch $@

$(PEERS)/.installed: constraints.txt setup.cfg pyproject.toml | $(PEERS)/bin/pip
	$(PEERS)/bin/python -m pip install --constraint constraints.txt torch==2.13.0
	$(PEERS)/bin/python -m pip install --constraint constraints.txt --editable '.[peers]'
	touch $@

$(TURBINE)/.venv/.installed: $(TURBINE)/requirements.txt | $(TURBINE)/.venv/bin/pip
	$(TURBINE)/.venv/bin/python -m pip install --requirement $<
	touch $@

$(TURBINE)/.venv/bin/pip:
	@if $(PYTHON312) -c '' 2>/dev/null; then $(PYTHON312) -m venv $(TURBINE)/.venv; \
	elif command -v micromamba >/dev/null; then \
		micromamba create --yes --prefix "$(CURDIR)/$(TURBINE)/.venv" --channel conda-forge python=3.12 pip; \
	else echo "The solver needs Python 3.12. Set PYTHON312 to its path, or install micromamba." >&2; exit 1; fi

$(BIN)/pip $(LOWEST)/bin/pip $(PEERS)/bin/pip:
	$(PYTHON) -m venv $(@:/bin/pip=)
