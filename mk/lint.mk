# make lint       the formatters' and linters' checks; -j helps
# make coverage   the lines of src/ that the tests run
C_FILES = $(shell find src tests -name '*.[ch]')
SHELL_FILES = $(shell grep -rlE '^.!/(usr/)?bin/(env )?(ba)?sh' scripts conf tests .ci)
TIDIED = $(patsubst %,$(BUILD)/tidy/%.ok,$(filter %.c,$(C_FILES)))

.PHONY: lint coverage
lint: $(TIDIED)
	clang-format --dry-run -Werror $(C_FILES)
	$(PYTHON) -m flake8
	$(PYTHON) -m mypy --cache-dir $(BUILD)/mypy scripts/*.py tests/bench/run.py tests/bench/plot.py
	MYPYPATH=tests/e2e $(PYTHON) -m mypy --cache-dir $(BUILD)/mypy --follow-imports silent \
		--allow-untyped-calls tests/vm
	shellcheck $(SHELL_FILES)
	mandoc -Tlint -Wwarning man/*
	$(PYTHON) scripts/check_layers.py src

$(BUILD)/tidy/%.ok: % .clang-tidy $(filter %.h,$(C_FILES))
	@mkdir -p $(@D)
	@clang-tidy --quiet $< -- $(PREPROCESS) -Itests/unit >$@.log 2>&1 || { cat $@.log; exit 1; }
	@touch $@

coverage:
	$(MAKE) BUILD=build/coverage MODE='--coverage -fprofile-update=atomic' CFLAGS='-O1 -g' \
		PYTEST_ARGS='-n 2 -m "not release"' test
	gcovr --filter src/ --print-summary --output build/coverage/report.txt build/coverage
