# Each tests/unit/test_*.c is one program; the folder's other sources are shared by all of them.
UNIT_TESTS := $(patsubst tests/unit/%.c,$(BUILD)/unit/%,$(wildcard tests/unit/test_*.c))
UNIT_SUPPORT := $(patsubst %.c,$(BUILD)/obj/%.o,\
	$(filter-out tests/unit/test_%,$(wildcard tests/unit/*.c)))
# Tests marked `release` are about how a plain build is linked, packaged and started.
PYTEST_ARGS ?= -n 2 --dist loadgroup $(if $(SANITIZE),-m 'not release')
E2E_TESTS ?= tests/e2e

.PHONY: test test-programs test-unit test-e2e test-fallbacks test-arm64 test-planted soak
test: test-unit test-e2e

test-programs: $(UNIT_TESTS) $(BUILD)/larder $(BUILD)/larder-debug

test-unit: $(UNIT_TESTS)
	@set -e; for program in $^; do $$program; done

test-e2e: test-programs
	LARDER_TEST_BUILD=$(abspath $(BUILD)) LARDER_TEST_SANITIZER=$(SANITIZE) \
		$(PYTHON) -m pytest $(E2E_TESTS) $(PYTEST_ARGS)

SOAK_SECONDS ?= 1800
soak: $(BUILD)/larder-debug
	LARDER_TEST_BUILD=$(abspath $(BUILD)) $(PYTHON) tests/e2e/soak.py $(SOAK_SECONDS)

test-planted:
	$(PYTHON) tests/e2e/planted.py
	$(PYTHON) tests/e2e/planted_purges.py

test-fallbacks:
	$(MAKE) BUILD=build/fallbacks CC=clang MODE= WERROR=1 PORTABLE=1 \
		WITH_CURL=no WITH_HIREDIS=no WITH_LIBPQ=no WITH_URING=no WITH_ZSTD=no \
		UNIT_TESTS='$(addprefix build/fallbacks/unit/,test_model test_eviction test_codec)' \
		PYTEST_ARGS='$(PYTEST_ARGS) -k "not is_compressed"' \
		E2E_TESTS='tests/e2e/test_differential.py tests/e2e/test_snapshot.py' test

# The core needs no library but xxHash's header, so it can be cross-compiled and emulated.
ARM64_SOURCES := tests/arm64/main.c tests/unit/model.c tests/unit/validator.c \
	$(addprefix src/base/,clock.c hash.c log.c text.c) $(wildcard src/memory/*.c src/store/*.c) \
	$(addprefix src/codec/,charged.c dictionary.c frame.c)
test-arm64:
	@mkdir -p build/arm64
	aarch64-linux-gnu-gcc -std=gnu11 -O2 -static -pthread $(WARNINGS) -Werror -D_GNU_SOURCE \
		-Isrc -Itests/unit -idirafter /usr/include -o build/arm64/model $(ARM64_SOURCES)
	qemu-aarch64 build/arm64/model

$(BUILD)/unit/support.a: $(UNIT_SUPPORT)
	@mkdir -p $(@D)
	rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/unit/%: $(BUILD)/obj/tests/unit/%.o $(BUILD)/unit/support.a $(LIBRARY)
	@echo "LD $@"
	@$(LINK) -o $@ $^ $(LIBS) $(shell $(PKG_CONFIG) --libs check)

# The same daemon, plus the debugtime command that lets tests move its clock.
$(BUILD)/larder-debug: $(BUILD)/obj/src/main-debug.o $(OBJECTS)
	@echo "LD $@"
	@$(LINK) -o $@ $^ $(LIBS)

$(BUILD)/obj/src/main-debug.o: src/main.c $(BUILD)/flags
	@mkdir -p $(@D)
	@$(COMPILE) -DLARDER_DEBUG -c -o $@ $<
