# Every target first installs what it lacks; see .ci/setup.

export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin:$(HOME)/.cache/pear/luals/bin

PROGRAMS := $(or $(CARGO_TARGET_DIR),target)/release

# The dev profile has overflow checks and debug assertions.
CHECKED := cargo test --locked -p wire -p lpm -p forward -p api
MODEL := RUSTFLAGS='--cfg crossbeam_loom' cargo test --locked --profile model -p lpm -p forward
VALGRIND := valgrind --quiet --error-exitcode=1 --leak-check=full --show-leak-kinds=definite \
	--errors-for-leak-kinds=definite --fair-sched=yes --suppressions=tests/valgrind.supp

# Namespaces and packet sockets need root. Building never runs as root on a user's behalf.
ifneq ($(shell id -u),0)
SUDO := sudo
AS_ROOT := --config "target.'cfg(unix)'.runner = 'sudo -E'"
endif

.PHONY: build run deb test test-model test-valgrind test-nic test-debian13 test-browser test-upgrade fuzz soak mutants teeth bench race lint

build:
	@.ci/setup build
	cargo build --locked --release --workspace

# A tour of the paper's network, on real routers in namespaces.
run:
	@.ci/setup build lab
	@$(MAKE) --no-print-directory build
	$(SUDO) $(PROGRAMS)/pear-lab demo

deb:
	@.ci/setup build deb
	@$(MAKE) --no-print-directory build
	packaging/deb

# Tests turn on more features of some crates, so building them with the programs compiles those once.
# The lab's tests mostly wait, so the later runs are built meanwhile, with what is left of the cores.
test:
	@.ci/setup build lab test
	cargo build --locked --release --workspace --bins --tests
	chrt --idle 0 sh -c "$(CHECKED) --no-run; $(MODEL) --test model --lib --no-run" 2>/dev/null & \
		cargo test --locked --release --workspace --no-fail-fast $(AS_ROOT); status=$$?; wait; exit $$status
	$(CHECKED) --no-fail-fast
	@$(MAKE) --no-print-directory test-model

# The lock-free tables under loom. LOOM_MAX_PREEMPTIONS=3 goes deeper.
test-model:
	@.ci/setup build
	$(MODEL) --test model
	$(MODEL) --lib tables::model

test-valgrind:
	@.ci/setup build lab valgrind
	cargo test --locked --release -p dpdk --tests --no-fail-fast \
		--config "target.'cfg(unix)'.runner = '$(if $(SUDO),sudo -E )$(VALGRIND)'"

# For example: make fuzz ARGS='60 frames'
fuzz:
	@.ci/setup build fuzz
	fuzz/run $(ARGS)

# For example: make bench ARGS='--case relay'
bench: build
	$(PROGRAMS)/pear-bench $(ARGS)

# For example: make race ARGS='relay egress --cold'
race: build
	@.ci/setup race
	$(SUDO) $(PROGRAMS)/pear-race $(ARGS)

test-nic: build
	crates/peard/nic/run $(ARGS)

# For one part: make test-debian13 ARGS=deb
test-debian13:
	@.ci/setup build debian13
	.ci/debian13 $(ARGS)

# The simulator's fault tester. For other seeds: make soak ARGS='--seed 5000'
soak: build
	$(PROGRAMS)/pear-sim soak --datagrams 100000000 $(ARGS)

# Breaks rules on purpose, in a copy, to show that the fault tester can fail.
mutants:
	@.ci/setup build
	crates/sim/mutants

# A deprecated name.
teeth: mutants

# The simulator's report, in Chromium.
test-browser:
	@.ci/setup build browser
	cargo test --locked --release -p pear-sim --test sim -- --ignored --test-threads 1 browser::

# Today's code beside the last release. For one part: make test-upgrade ARGS=routers
test-upgrade:
	@.ci/setup build lab test upgrade
	.ci/upgrade $(ARGS)

# With --release, clippy shares build scripts and macros with the other targets.
lint:
	@.ci/setup build lint
	cargo fmt --all --check
	cargo clippy --locked --release --workspace --all-targets -- -D warnings
	clang-tidy --quiet --config-file=.ci/clang-tidy.yaml crates/dpdk-sys/src/shim.c bench/src/baseline.c race/src/feed.c \
		-- $$(pkg-config --cflags libdpdk) -D_GNU_SOURCE -Wall -Wextra
	NODE_PATH=/usr/share/nodejs eslint --format unix --max-warnings 0 crates/sim/web
	tsc --project crates/sim/web
	grep -rIlZE --exclude-dir=.git --exclude-dir=target --exclude='*.md' '^#!.*[/ ](ba)?sh\b' . \
		| xargs -0 shellcheck
	luacheck --quiet --config .ci/luacheck.lua packaging/wireshark
	lua-language-server --check packaging/wireshark --configpath $(CURDIR)/.ci/luarc.json \
		--logpath $(PROGRAMS)/../luals --metapath $(PROGRAMS)/../luals
