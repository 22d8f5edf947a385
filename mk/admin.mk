# The status page's files, as lists of bytes for src/admin/page.c to include.
PAGE_BYTES := $(patsubst src/admin/%,$(BUILD)/%.bytes,$(wildcard src/admin/page/*))

$(BUILD)/obj/src/admin/page.o $(BUILD)/tidy/src/admin/page.c.ok: $(PAGE_BYTES)

$(BUILD)/page/%.bytes: src/admin/page/%
	@mkdir -p $(@D)
	@{ od -An -v -tu1 $< | sed 's/[0-9][0-9]*/&,/g'; echo 0; } > $@
