# Each tests/unit/test_*.c is one program; the folder's other sources are shared by all of them.
UNIT_TESTS := $(patsubst tests/unit/%.c,$(BUILD)/unit/%,$(wildcard tests/unit/test_*.c))
UNIT_SUPPORT := $(patsubst %.c,$(BUILD)/obj/%.o,\
	$(filter-out tests/unit/test_%,$(wildcard tests/unit/*.c)))
PYTEST_ARGS ?= -n 2

.PHONY: test test-unit test-e2e
test: test-unit test-e2e

test-unit: $(UNIT_TESTS)
	@set -e; for program in $^; do $$program; done

test-e2e: $(BUILD)/larder $(BUILD)/larder-debug
	LARDER_TEST_BUILD=$(abspath $(BUILD)) LARDER_TEST_SANITIZER=$(SANITIZE) \
		$(PYTHON) -m pytest tests/e2e $(PYTEST_ARGS)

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
