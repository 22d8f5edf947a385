# make bench          compares larder with its peers, and merges the results into build/bench
#   MEMCACHED=file      the memcached to compare with; otherwise the one in PATH
#   POGOCACHE=file      also compare with this pogocache
#   BEFORE=file         also compare with another build of larder
#   TRACES=folder       holds NAME.txt.xz and reference.tsv, for the hit ratios
#   VALUES=folder       holds cities, features and html.txt.xz, a value a line, for compression
#   ONLY=cpu/single,memory   sections or rows to run; huge, sizing, limits and stalls must be named
#   SERVERS=larder,floor     servers to run
#   ROUNDS=5 DURATION=1      rounds of a timed row, and seconds in each (0.3 of that in cpu)
#   FLAGS='--io-uring no'    more flags for larder
# make bench-report   prints all the results gathered so far, as Markdown
# make bench-plots    draws them into docs/img
BENCH := $(BUILD)/bench
BENCH_OBJ := $(BUILD)/obj/tests/bench
BENCH_COMMON := $(BENCH_OBJ)/common/tool.o $(BENCH_OBJ)/common/data.o
BENCH_TOOLS := $(BENCH)/load $(BENCH)/floor $(BENCH)/origin
BENCH_IN_PROCESS := $(BENCH)/replay $(BENCH)/readers $(BENCH)/writers
bench_option = $(if $($(2)),--$(1)='$(subst ','\'',$($(2)))')

.PHONY: bench bench-report bench-plots
bench: $(BUILD)/larder $(BENCH_TOOLS) $(BENCH_IN_PROCESS) $(BENCH)/count_locks.so
	@$(PYTHON) tests/bench/run.py --build=$(BUILD) \
		$(call bench_option,memcached,MEMCACHED) $(call bench_option,pogocache,POGOCACHE) \
		$(call bench_option,before,BEFORE) $(call bench_option,traces,TRACES) \
		$(call bench_option,only,ONLY) $(call bench_option,servers,SERVERS) \
		$(call bench_option,rounds,ROUNDS) $(call bench_option,duration,DURATION) \
		$(call bench_option,flags,FLAGS) $(call bench_option,values,VALUES)

bench-report:
	@$(PYTHON) tests/bench/run.py --build=$(BUILD) --report

bench-plots:
	$(PYTHON) tests/bench/plot.py $(BENCH)/results.json docs/img

test-programs: $(BENCH_TOOLS) $(BENCH)/count_locks.so

$(BENCH)/load: $(patsubst %.c,$(BUILD)/obj/%.o,$(wildcard tests/bench/load/*.c)) $(BENCH_COMMON)
	@mkdir -p $(@D)
	@echo "LD $@"
	@$(LINK) -o $@ $^ -lm $(shell $(PKG_CONFIG) --libs openssl)

$(BENCH)/floor $(BENCH)/origin: $(BENCH)/%: $(BENCH_OBJ)/%.o $(BENCH_OBJ)/common/serve.o \
		$(BENCH_COMMON)
	@mkdir -p $(@D)
	@echo "LD $@"
	@$(LINK) -o $@ $^ $(shell $(PKG_CONFIG) --libs libevent_core)

$(BENCH_IN_PROCESS): $(BENCH)/%: $(BENCH_OBJ)/%.o $(LIBRARY)
	@mkdir -p $(@D)
	@echo "LD $@"
	@$(LINK) -o $@ $^ $(LIBS)

$(BENCH)/count_locks.so: tests/bench/count_locks.c $(BUILD)/flags
	@mkdir -p $(@D)
	@echo "LD $@"
	@$(CC) $(PREPROCESS) $(WARNINGS) $(CFLAGS) -shared -fPIC -o $@ $< -ldl
