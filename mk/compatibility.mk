# make test-compatibility   checks this daemon against the last release, which is taken from the git
#                           history: that release's end-to-end tests, its snapshots and its names
RELEASE_COMMIT := 72fc694317898a0ed48937292d7bccca6186e821
RELEASE_TREE := $(BUILD)/release-$(shell printf %.7s $(RELEASE_COMMIT))

.PHONY: test-compatibility release-daemon
test-compatibility: export LARDER_TEST_BUILD = $(abspath $(BUILD))
test-compatibility: export LARDER_TEST_SANITIZER = $(SANITIZE)
test-compatibility: release-daemon $(BUILD)/larder $(BUILD)/larder-debug $(BUILD)/larder-faults \
		$(BUILD)/no_io_uring
	LARDER_TEST_RELEASE=$(abspath $(RELEASE_TREE))/build/larder-debug PYTHONPATH=tests/e2e \
		$(PYTHON) -m pytest tests/compatibility
	cd $(RELEASE_TREE) && PYTHONPATH=$(CURDIR)/tests/compatibility \
		$(PYTHON) -m pytest -p corrections tests/e2e $(PYTEST_ARGS)

# Nothing here is timed, so it is built quickly, and without this build's options.
release-daemon: $(RELEASE_TREE)/Makefile
	$(MAKE) -C $(RELEASE_TREE) BUILD=build MODE= SANITIZE= WERROR= CFLAGS=-O1 build/larder-debug

$(RELEASE_TREE)/Makefile:
	@git cat-file -e '$(RELEASE_COMMIT)^{commit}' 2>/dev/null || { \
		echo "The last release, commit $(RELEASE_COMMIT), is not in the git history here." >&2; \
		echo "Use a full clone; in a shallow one, run: git fetch --unshallow" >&2; exit 1; }
	rm -rf $(@D).part && mkdir -p $(@D).part
	git archive --output=$(@D).tar $(RELEASE_COMMIT)
	tar -xf $(@D).tar -C $(@D).part && rm $(@D).tar
	mv -T $(@D).part $(@D)
