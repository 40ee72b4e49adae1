# docs/development.md describes these targets.

# Every test command selects the whole workspace. Another selection would change some dependency's
# features, and build it again.
CARGO ?= cargo
TARGET_DIR = $(shell $(CARGO) metadata --no-deps --format-version 1 | sed 's/.*"target_directory":"\([^"]*\)".*/\1/')
DEBUG_BINARY = $(TARGET_DIR)/debug/tidewheel
RELEASE_BINARY = $(TARGET_DIR)/release/tidewheel

VENV ?= $(HOME)/.cache/tidewheel/venv
PYTHON_FILES = $(sort $(shell git ls-files '*.py'; git grep -l '^.!/usr/bin/env python' -- integration-tests))
POSTGRES_BIN = $(lastword $(sort $(wildcard /usr/lib/postgresql/*/bin)))
WITH_SERVICES = PATH="$(VENV)/bin:$(if $(POSTGRES_BIN),$(POSTGRES_BIN):)$$PATH"

COMPOSE ?= $(shell docker compose version >/dev/null 2>&1 && echo docker compose || echo docker-compose)
CLUSTER = $(COMPOSE) --env-file deploy/.env -p tidewheel -f deploy/compose.yaml

.NOTPARALLEL:
.PHONY: release debug test test-all test-services services venv lint image cluster-up cluster-example cluster-submit cluster-down

release:
	$(CARGO) build --locked --release -p tidewheel

debug:
	$(CARGO) build --locked --workspace --all-targets

test: debug
	TIDEWHEEL_BIN="$(DEBUG_BINARY)" $(CARGO) test --locked --workspace --no-fail-fast

test-all: test test-services

test-services: debug services
	$(WITH_SERVICES) TIDEWHEEL_BIN="$(DEBUG_BINARY)" $(CARGO) test --locked --workspace --test services

services: venv
	integration-tests/install-packages chromium docker-compose kcat postgresql prometheus strace

venv:
	test -x "$(VENV)/bin/pip" || python3 -m venv "$(VENV)"
	"$(VENV)/bin/pip" install --quiet --disable-pip-version-check -r integration-tests/requirements.txt

# mypy takes one script at a time, because those in different folders share names.
lint: venv
	$(CARGO) fmt --all --check
	"$(VENV)/bin/ruff" check $(PYTHON_FILES)
	"$(VENV)/bin/ruff" format --check $(PYTHON_FILES)
	printf '%s\n' $(PYTHON_FILES) | xargs -n 1 "$(VENV)/bin/mypy" --no-error-summary
	$(CARGO) clippy --locked --workspace --all-targets -- -D warnings

# On Linux the image holds a binary built here (or BINARY=path). Elsewhere Docker builds one.
ifeq ($(shell uname),Linux)
image: $(if $(BINARY),,release)
	deploy/pack-image "$(or $(BINARY),$(RELEASE_BINARY))" tidewheel
else
image:
	docker build -f deploy/Dockerfile -t tidewheel .
endif

deploy/.env:
	umask 077 && echo "TIDEWHEEL_TOKEN=$$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')" > $@

cluster-up: image deploy/.env
	$(CLUSTER) up -d

cluster-example:
	$(CLUSTER) exec -T driver-1 tidewheel submit /examples/flights/cluster.toml --wait

JOB ?= job.toml
cluster-submit:
	docker cp "$(JOB)" "$$($(CLUSTER) ps -q driver-1):/data/"
	$(CLUSTER) exec -T driver-1 tidewheel submit "/data/$$(basename "$(JOB)")" --wait

cluster-down:
	$(CLUSTER) down --volumes

# docs/performance.md describes these. Flink pins other versions of what Spark needs, so it has its own Python.
BENCH_DIR ?= $(HOME)/.cache/tidewheel/bench
.PHONY: bench bench-scaling peers

peers: venv
	"$(VENV)/bin/pip" install --quiet --disable-pip-version-check -r integration-tests/bench/requirements.txt

$(VENV)-flink/installed:
	python3 -m venv "$(@D)" && "$(@D)/bin/pip" install --quiet --disable-pip-version-check apache-flink==2.3.0 && touch "$@"

bench: release peers $(VENV)-flink/installed
	"$(VENV)/bin/python" integration-tests/bench/run.py "$(RELEASE_BINARY)" "$(BENCH_DIR)" \
		--flink-python "$(VENV)-flink/bin/python" $(BENCH_FLAGS)

bench-scaling: release peers
	"$(VENV)/bin/python" integration-tests/bench/scaling.py "$(RELEASE_BINARY)" "$(BENCH_DIR)"

# docs/cluster.md describes these. Both take BINARY=path in place of a release build.
CHAOS_FAULTS ?= 200
.PHONY: chaos bench-recovery

chaos: debug $(if $(BINARY),,release)
	TIDEWHEEL_BIN="$(abspath $(or $(BINARY),$(RELEASE_BINARY)))" TIDEWHEEL_FAULTS=$(CHAOS_FAULTS) \
		$(CARGO) test --locked --workspace --test main chaos::a_seeded_series -- --nocapture

bench-recovery: $(if $(BINARY),,release)
	python3 integration-tests/bench/recovery.py "$(or $(BINARY),$(RELEASE_BINARY))"

# Random jobs on real Spark and on Tidewheel. Spark's answers are kept, so only the first run is slow.
DIFFERENTIAL_DIR ?= $(HOME)/.cache/tidewheel/differential
.PHONY: differential

differential: debug peers
	"$(VENV)/bin/python" -B integration-tests/differential/compare.py "$(DIFFERENTIAL_DIR)" \
		--binary "$(DEBUG_BINARY)" $(DIFFERENTIAL_FLAGS)

# Every decoder of common/codec, side by side. docs/formats.md describes it.
FUZZ_SECONDS ?= 600
.PHONY: fuzz

fuzz:
	TIDEWHEEL_FUZZ_SECONDS=$(FUZZ_SECONDS) \
		$(CARGO) test --locked --workspace --lib fuzz:: -- --nocapture --test-threads 16
