# Every target first installs what it lacks; see .ci/setup.

export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

PROGRAMS := $(or $(CARGO_TARGET_DIR),target)/release

# Namespaces and packet sockets need root. Building never runs as root on a user's behalf.
ifneq ($(shell id -u),0)
SUDO := sudo
AS_ROOT := --config "target.'cfg(unix)'.runner = 'sudo -E'"
endif

.PHONY: build run test bench test-nic lint

build:
	@.ci/setup build
	cargo build --locked --release --workspace

# A tour of the paper's network, on real routers in namespaces.
run:
	@.ci/setup build lab
	@$(MAKE) --no-print-directory build
	$(SUDO) $(PROGRAMS)/pear-lab demo

# Tests turn on more features of some crates, so building them with the programs compiles those once.
# The last run is for the dev profile's overflow checks and debug assertions.
test:
	@.ci/setup build lab test
	cargo build --locked --release --workspace --bins --tests
	cargo test --locked --release --workspace --no-fail-fast $(AS_ROOT)
	cargo test --locked --no-fail-fast -p wire -p lpm -p forward -p api

# For example: make bench ARGS='--case relay'
bench: build
	$(PROGRAMS)/pear-bench $(ARGS)

test-nic: build
	crates/peard/nic/run $(ARGS)

.PHONY: soak teeth test-browser

# The simulator's fault tester. For other seeds: make soak ARGS='--seed 5000'
soak: build
	$(PROGRAMS)/pear-sim soak --datagrams 100000000 $(ARGS)

# Breaks rules on purpose, in a copy, to show that the fault tester can fail.
teeth:
	@.ci/setup build
	crates/sim/teeth

# The simulator's report, in Chromium.
test-browser:
	@.ci/setup build browser
	cargo test --locked --release -p pear-sim --test sim -- --ignored --test-threads 1 browser::

# With --release, clippy shares build scripts and macros with the other targets.
lint:
	@.ci/setup build lint
	cargo fmt --all --check
	cargo clippy --locked --release --workspace --all-targets -- -D warnings
	clang-tidy --quiet --config-file=.ci/clang-tidy.yaml crates/dpdk-sys/src/shim.c bench/src/baseline.c \
		-- $$(pkg-config --cflags libdpdk) -D_GNU_SOURCE -Wall -Wextra
	NODE_PATH=/usr/share/nodejs eslint --format unix --max-warnings 0 crates/sim/web
	tsc --project crates/sim/web
	grep -rIlZE --exclude-dir=.git --exclude-dir=target --exclude='*.md' '^#!.*[/ ](ba)?sh\b' . \
		| xargs -0 shellcheck
