# Each target makes its own environment in $(VENV). Choose the interpreter with PYTHON=.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint notebooks docs bench bench-quick calibration

demo: $(VENV)/.base
	@echo "Fitting Lansing Woods by QL and by Bayes. The first run compiles the sampler, so it takes about 20 seconds."
	$(BIN)/qlbayes compare lansing --seed 1 --out report.html

# Two processes, with one thread each so that they do not compete for the cores.
test: $(VENV)/.dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -m "not slow" -n 2 --dist loadfile $(PYTEST)

test-slow: $(VENV)/.dev
	$(BIN)/pytest -m slow $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/execute.py $(NOTEBOOKS)

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/html
	@echo "The manual is in build/html/index.html."

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/approximation.py
	$(BIN)/python benchmarks/mean_model.py time
	$(BIN)/python benchmarks/areas.py speed
	$(BIN)/python benchmarks/reparameterisations.py

# Under ten minutes. PARTS names some of the tables; RELEASE is a checkout to time as well.
bench-quick: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py --quick $(if $(RELEASE),--release $(RELEASE)) $(PARTS)

calibration: $(VENV)/.base
	$(BIN)/python benchmarks/calibration.py
	$(BIN)/python benchmarks/structured.py
	$(BIN)/python benchmarks/mean_model.py
	$(BIN)/python benchmarks/families.py
	$(BIN)/python benchmarks/terms.py
	$(BIN)/python benchmarks/predictions.py
	$(BIN)/python benchmarks/effects.py
	$(BIN)/python benchmarks/areas.py
	$(BIN)/python benchmarks/bootstrap.py
	$(BIN)/python benchmarks/reporting.py
	$(BIN)/python benchmarks/sbc.py
	$(BIN)/python benchmarks/sbc.py --ep
	$(BIN)/python benchmarks/ep.py
	$(BIN)/python benchmarks/bayes_checks.py
	$(BIN)/python benchmarks/ql_against_bayes.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qlbayes needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	@echo "Installing qlbayes and its libraries into $(VENV). This happens once, and takes a minute or two."
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/.base
