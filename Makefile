# Every target makes its own virtual environment and installs what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
OLDEST = numba==0.60.0 numpy==1.26.4 scikit-learn==1.6.0 scipy==1.11.3 joblib==1.3.0 tqdm==4.66.0
# scikit-learn 1.6's own tools read column names by a protocol that later polars lacks.
# polars 1.17 warns whenever joblib starts a worker.
OLDEST += polars==1.19.0
OLDEST += matplotlib==3.8.0 pooch==1.8.0 rdata==1.0.0 dask==2024.12.0 distributed==2024.12.0
# Those need companions of their own time.
OLDEST += pandas==2.2.3 pyarrow==18.1.0 xarray==2025.1.2 pyparsing==3.1.4
PARALLEL ?= --numprocesses auto --maxprocesses 4 --dist loadfile
AVX2 = NUMBA_CPU_NAME=haswell NUMBA_CPU_FEATURES=+avx,+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt

.PHONY: demo test test-checked test-generic test-oldest test-install lint doc \
	bench bench-defaults bench-avx2 bench-scaling bench-accuracy bench-cluster bench-compatibility \
	bench-tables bench-optima bench-laplace bench-inference bench-covariances bench-workflow \
	bench-skewed bench-targets paper clean
.PRECIOUS: $(VENV)/with-%

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

demo: $(VENV)/with-plot
	mkdir -p build
	$(BIN)/python examples/plot_terrain.py build/demo.png

test: $(VENV)/with-test
	$(BIN)/python -m pytest $(PARALLEL) $(ARGS)

test-checked: $(VENV)/with-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m pytest $(PARALLEL) $(ARGS)

test-generic: $(VENV)/with-test
	NUMBA_CPU_NAME=generic $(BIN)/python -m pytest $(PARALLEL) $(ARGS)

test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/python -m pip install --quiet --editable '.[test]' $(OLDEST)
	$(VENV)-oldest/bin/python -m pytest $(PARALLEL) $(ARGS)

test-install: $(VENV)/with-lint
	$(BIN)/python tests/check_installs.py

lint: $(VENV)/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: $(VENV)/with-doc
	$(BIN)/python -m sphinx --fail-on-warning --keep-going --quiet doc build/html

bench: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-defaults: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.defaults $(ARGS)

bench-avx2: $(VENV)/with-bench
	$(AVX2) $(BIN)/python -m benchmarks.speed --rows likelihood --print-only

bench-scaling: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.scaling $(ARGS)

bench-accuracy: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

bench-cluster: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.cluster $(ARGS)

bench-compatibility: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.compatibility $(ARGS)

bench-tables: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.tables $(ARGS)

bench-laplace: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.laplace $(ARGS)

bench-inference: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.inference $(ARGS)

bench-covariances: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.covariances $(ARGS)

bench-workflow: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.workflow $(ARGS)

bench-skewed: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.skewed $(ARGS)

bench-targets: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.targets $(ARGS)

bench-optima: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.optima $(ARGS)

paper: $(VENV)/with-bench
	$(BIN)/python -m benchmarks.paper $(ARGS)

clean:
	rm -rf build dist doc/gallery doc/api/generated
