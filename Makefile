PYTHON ?= python3
BIN := .venv/bin
ARGS ?= sampler=eis_mt model=temperature

# Packages are installed without bytecode, which is quicker if the part that is used can be cached later.
unexport PYTHONDONTWRITEBYTECODE

EXPERIMENTS := $(basename $(notdir $(wildcard conf/experiment/*.yaml)))

.PHONY: run test test-quick test-all lint docs bench bench-rows audit evidence mutants calibration tables tables-quick $(EXPERIMENTS)

run: .venv/.run
	$(BIN)/pis-run $(ARGS)

test: .venv/.dev
	$(MAKE) -j2 lint test-quick

# Rewriting every assert takes each worker twenty seconds, so only the tests that fail are run again with their values shown.
test-quick: .venv/.dev
	$(BIN)/python -m tests.warm_up
	$(BIN)/pytest -q -n 2 --dist worksteal --assert=plain || { $(BIN)/pytest -q --last-failed --lfnf=none; exit 1; }

test-all: lint
	$(BIN)/pytest -q -n 2 --dist worksteal -m ""

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Rewrites the parts of the help text and docs that come from the configs and stored tables.
docs: .venv/.run
	$(BIN)/python -m experiments.write_docs

# OUT=<folder of an interrupted call> finishes that call.
tables: .venv/.run
	$(BIN)/python -m experiments.tables $(if $(OUT),--out $(OUT))
	$(MAKE) docs

tables-quick: .venv/.run
	$(BIN)/python -m experiments.tables --quick

$(EXPERIMENTS): .venv/.run
	$(BIN)/python -m experiments.tables $@
	$(MAKE) docs

audit: .venv/.run
	$(BIN)/python -m experiments.audit
	$(BIN)/python -m experiments.learner_audit
	$(MAKE) docs

evidence: .venv/.run .bench/particles/.ready
	$(BIN)/python -m experiments.evidence.compare
	$(MAKE) docs

# SEED=<n> COUNT=<n> choose the faults. It resumes, and two at once share the work.
mutants: .venv/.dev
	$(BIN)/python -m experiments.mutants.run $(if $(SEED),--seed $(SEED)) $(if $(COUNT),--count $(COUNT))

# ROW=<a word of its title> runs one row again.
calibration: .venv/.run
	$(BIN)/python -m experiments.calibration $(ROW)
	$(MAKE) docs

# The peers get environments of their own, since particles 0.4 needs NumPy 1.
# RETURNS=<file> runs the PMMH race on real returns.
bench: .venv/.dev .bench/particles/.ready .bench/jax/.ready .bench/dapper/.ready
	$(BIN)/python -m experiments.bench.compare $(if $(RETURNS),--returns $(RETURNS))
	$(BIN)/python -m experiments.bench.compare --avx2
	$(BIN)/python -m experiments.bench.resources
	$(BIN)/python -m experiments.bench.panels
	$(BIN)/python -m experiments.bench.first_answer $(if $(RETURNS),--returns $(RETURNS))
	$(MAKE) docs

bench-rows: .venv/.dev
	$(BIN)/python -m experiments.bench.compare "$(RACES)" --update $(if $(RETURNS),--returns $(RETURNS))
	$(MAKE) docs

.bench/particles/.ready: PEERS = particles==0.4 "numpy<2" dynesty
.bench/jax/.ready: PEERS = jax smcjax==1.1.0 numpyro pypomp==1.1.0 cuthbert
.bench/dapper/.ready: PEERS = dapper==1.7.1
.bench/%/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install -q $(PEERS)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	touch $@ .venv/.run
