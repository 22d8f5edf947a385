# make fuzz          runs each target under ASan and UBSan; -j runs several at once
#   FUZZ_SECONDS=600 FUZZ_TARGETS='text core'
# make fuzz-replay   runs each target once over tests/fuzz/corpus
# What a run finds goes to build/fuzz. An input that found a fault belongs in the corpus.
FUZZ_TARGETS ?= text meta binary upstream config snapshot core flash codec follow
FUZZ_SECONDS ?= 600
fuzzer_for = build/fuzz/$(if $(filter text meta binary,$(1)),protocol,$(1))-fuzzer

.PHONY: fuzz fuzz-replay fuzzers
fuzz: $(FUZZ_TARGETS:%=fuzz-run-%)
fuzz-replay: $(FUZZ_TARGETS:%=fuzz-replay-%)

fuzzers:
	$(MAKE) BUILD=build/fuzz CC=clang WITH_JEMALLOC=no CFLAGS='-O1 -g' \
		MODE='-fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all' \
		$(sort $(foreach target,$(FUZZ_TARGETS),$(call fuzzer_for,$(target))))

fuzz-run-%: fuzzers
	@mkdir -p build/fuzz/corpus/$*
	$(call fuzzer_for,$*) build/fuzz/corpus/$* tests/fuzz/corpus/$* -max_total_time=$(FUZZ_SECONDS) \
		-max_len=10000 -timeout=60 -artifact_prefix=build/fuzz/$*- -print_final_stats=1 \
		>build/fuzz/$*.log 2>&1 || { tail -n 40 build/fuzz/$*.log; exit 1; }
	@echo "$*: $$(grep DONE build/fuzz/$*.log)"

fuzz-replay-%: fuzzers
	@$(call fuzzer_for,$*) tests/fuzz/corpus/$*/* >build/fuzz/$*-replay.log 2>&1 || \
		{ tail -n 40 build/fuzz/$*-replay.log; exit 1; }
	@echo "$*: replayed $$(grep -c '^Executed' build/fuzz/$*-replay.log) inputs"

$(BUILD)/obj/tests/fuzz/%.o: private CPPFLAGS += -Itests/unit
$(BUILD)/flash-fuzzer: $(BUILD)/obj/tests/unit/flash_model.o
$(BUILD)/%-fuzzer: $(BUILD)/obj/tests/fuzz/%.o $(BUILD)/obj/tests/unit/model.o \
		$(BUILD)/obj/tests/unit/validator.o $(BUILD)/obj/tests/fuzz/pool.o $(LIBRARY)
	@echo "LD $@"
	@$(LINK) -fsanitize=fuzzer -o $@ $(filter %.o,$^) $(LIBRARY) $(LIBS)
