# Programs for the tests that make things go wrong.
WRAPPED := malloc calloc realloc aligned_alloc strdup strndup mallocx clock_gettime getaddrinfo \
	pread pread64 pwrite pwrite64 preadv2 preadv64v2

test-programs: $(BUILD)/larder-faults $(BUILD)/no_io_uring

# --wrap cannot see calls within what is optimised as one unit, so the shim stays out of that.
$(BUILD)/obj/tests/faults/%.o: private CFLAGS += -fno-lto
$(BUILD)/larder-faults: $(BUILD)/obj/src/main-debug.o $(BUILD)/obj/tests/faults/allocations.o \
		$(BUILD)/obj/tests/faults/wall_clock.o $(BUILD)/obj/tests/faults/moving_name.o \
		$(BUILD)/obj/tests/faults/failing_disk.o $(OBJECTS)
	@echo "LD $@"
	@$(LINK) $(WRAPPED:%=-Wl,--wrap=%) -o $@ $^ $(LIBS)

$(BUILD)/no_io_uring: tests/faults/no_io_uring.c
	@mkdir -p $(@D)
	@$(CC) $(WARNINGS) -o $@ $<
