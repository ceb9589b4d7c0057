PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet
SOURCES := pyproject.toml $(shell find lib/switchingflow -name '*.py' -o -name '*.html' -o -name '*.js')

.PHONY: demo demo-spark test test-fast test-oldest test-weeks test-hadoop fuzz lint dist notebook bench accuracy figures browser need-data clean

# With fewer users, the run holds out too few events to count the outliers.
DEMO := --users 10000

demo: .venv/.installed
	$(BIN)/switchingflow demo $(DEMO)

demo-spark: .venv/.spark
	PATH="$(CURDIR)/$(BIN):$$PATH" spark-submit --master 'local[*]' jobs/demo.py $(DEMO)

test: .venv/.dev .venv-airflow/.installed .venv-airflow-2/.installed .venv-oldest/.installed .venv-connect/.installed browser
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

# Spark 3.5, with the lowest versions that pyproject.toml allows. `make test` runs this too, through test_oldest.py.
test-oldest: .venv/.dev .venv-oldest/.installed
	$(BIN)/pytest tests/system/test_oldest.py

# Three weeks of the DAGs, which is too slow for CI.
test-weeks: .venv/.dev .venv-airflow/.installed
	$(BIN)/pytest tests/system/three_weeks.py

# HDFS, YARN and an S3 server on loopback. It needs Maven and micromamba.
test-hadoop: .venv/.dev .venv-airflow/.installed .venv-oldest/.installed .hadoop/jars/.fetched .hadoop/seaweedfs/.installed dist
	$(BIN)/pytest tests/hadoop

test-fast: .venv/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile tests/unit tests/local

# Too slow for CI. The parsers get damaged input, and the local engine's conditions are held to Spark's on more seeds.
fuzz: .venv/.dev
	CONDITION_SEEDS=0,40 $(BIN)/pytest --numprocesses 2 tests/fuzz/fuzz_parsers.py tests/spark/read/test_conditions.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=.ci $(BIN)/lint-imports --no-cache

notebook: .venv/.notebook
	test -d out/demo/results || $(BIN)/switchingflow demo
	$(BIN)/jupyter lab notebooks

dist: dist/environment.tar.gz

# A third of the files, which every machine would unpack. NumPy imports from its own tests.
UNUSED := pyarrow/include $$(find pandas scipy sklearn numba pyarrow matplotlib -name tests -prune)

dist/environment.tar.gz: $(SOURCES) | .venv/.dev
	rm -rf build dist
	$(BIN)/python -m build --wheel --no-isolation --quiet
	cp dist/*.whl dist/switchingflow.zip
	$(BIN)/python -m venv --without-pip build/environment
	$(BIN)/pip freeze --exclude-editable | grep -v ' @ ' > build/versions.txt
	$(BIN)/pip --python build/environment/bin/python install --quiet --no-compile --constraint build/versions.txt dist/*.whl
	cd build/environment/lib/*/site-packages && rm -rf $(UNUSED)
	$(BIN)/venv-pack --quiet --prefix build/environment --compress-level 1 --output $@

bench: .venv/.dev
	$(BIN)/python benchmarks/kernels.py
	$(BIN)/python benchmarks/templates.py
	$(BIN)/python benchmarks/jobs.py out/bench
	$(BIN)/python benchmarks/traffic.py out/bench
	$(BIN)/python benchmarks/context.py out/bench

accuracy: need-data .venv/.dev
	$(BIN)/python benchmarks/outside.py "$(DATA)"
	$(BIN)/python benchmarks/daily.py "$(DATA)"
	$(BIN)/python benchmarks/accuracy.py "$(DATA)" out/accuracy
	$(BIN)/python benchmarks/ablations.py "$(DATA)"
	$(BIN)/python benchmarks/constants.py "$(DATA)"

EXPERIMENT := $(BIN)/switchingflow evaluate --overwrite --experiment
figures: need-data .venv/.dev
	$(EXPERIMENT) lastfm --input "$(DATA)/tasks/lastfm/history.parquet" --output out/figures/lastfm
	$(EXPERIMENT) msnbc --input "$(DATA)/tasks/msnbc/{history,clean}.parquet" --output out/figures/msnbc
	$(EXPERIMENT) social --output out/figures/social
	$(EXPERIMENT) timing --output out/figures/timing
	mkdir -p docs/figures && cp out/figures/*/figure-* docs/figures/

need-data:
	@test -d "$(DATA)/tasks" || { echo "name the data folder: make $(MAKECMDGOALS) DATA=path (see docs/results.md)"; exit 2; }

browser:
	@command -v chromedriver > /dev/null || { sudo=$$(test $$(id -u) = 0 || echo sudo); \
	  $$sudo apt-get update -qq && $$sudo apt-get install -qq --yes chromium chromium-driver; } || \
	  { echo "the tests need Chromium and chromedriver on PATH"; exit 2; }

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.spark .venv/.dev .venv/.notebook: .venv/.%: .venv/.installed
	$(PIP) --editable '.[spark,delta,$*]'
	touch $@

.venv-airflow-2/.installed:
	$(PYTHON) -m venv .venv-airflow-2
	.venv-airflow-2/bin/pip install --quiet --no-compile apache-airflow==2.10.5
	.venv-airflow-2/bin/pip install --quiet --no-compile --no-deps apache-airflow-providers-apache-spark==5.0.0  # without a second PySpark
	touch $@

.venv-airflow/.installed: jobs/airflow/requirements.txt
	$(PYTHON) -m venv .venv-airflow
	.venv-airflow/bin/pip install --quiet --no-compile --requirement $<
	touch $@

.venv-oldest/.installed: pyproject.toml .ci/oldest.py
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/requirements.txt
	.venv-oldest/bin/pip install --quiet --no-compile --requirement .venv-oldest/requirements.txt --editable .
	touch $@

# A client of Spark Connect with no PySpark proper, of the version that the tests' server has.
.venv-connect/.installed: pyproject.toml | .venv/.dev
	$(PYTHON) -m venv .venv-connect
	$(BIN)/pip freeze --exclude-editable | grep -v ' @ ' | sed 's/^pyspark==/pyspark-client==/' > .venv-connect/versions.txt
	.venv-connect/bin/pip install --quiet --no-compile --constraint .venv-connect/versions.txt --editable '.[connect]' pytest
	touch $@

.hadoop/jars/.fetched: tests/hadoop/jars/pom.xml
	rm -rf $(@D)
	mvn --batch-mode --quiet --settings $(<D)/settings.xml --file $< -Djars="$(CURDIR)/$(@D)" dependency:copy
	touch $@

.hadoop/seaweedfs/.installed:
	rm -rf $(@D)
	micromamba create --yes --quiet --prefix "$(CURDIR)/$(@D)" --override-channels --channel conda-forge seaweedfs=4.18
	touch $@

clean:
	rm -rf build dist out
