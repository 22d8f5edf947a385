# make install     honours PREFIX, DESTDIR and SYSCONFDIR; never replaces larder.conf
# make uninstall   leaves a larder.conf that has been changed
# make deb         build/larder_VERSION_ARCH.deb
# make test-image  builds and runs the container image, as root, with buildah
PREFIX ?= /usr/local
SYSCONFDIR ?= $(if $(filter /usr,$(PREFIX)),/etc,$(PREFIX)/etc)
VERSION := $(shell sed -n 's/^.define LARDER_VERSION "\(.*\)"/\1/p' src/base/common.h)
ROOT = $(DESTDIR)$(PREFIX)
CONFIGURATION = $(DESTDIR)$(SYSCONFDIR)/larder/larder.conf
UNIT = $(ROOT)/lib/systemd/system/larder.service
CREDENTIALS_CHECK = $(ROOT)/lib/larder/check-credentials
PAGES := larder.1 larder.conf.5 larder-protocol.7
page_path = $(ROOT)/share/man/man$(subst .,,$(suffix $(1)))/$(1)

.PHONY: install uninstall deb test-image
install: $(BUILD)/larder
	install -D -m 755 $< "$(ROOT)/bin/larder"
	$(foreach page,$(PAGES),install -D -m 644 man/$(page) "$(call page_path,$(page))" &&) true
	install -D -m 644 conf/larder.service "$(UNIT)"
	install -D -m 755 conf/check-credentials "$(CREDENTIALS_CHECK)"
	sed -i 's|/usr/|$(PREFIX)/|; s|/etc/larder|$(SYSCONFDIR)/larder|' "$(UNIT)"
	install -D -m 644 -t "$(ROOT)/share/doc/larder/examples" conf/*.conf conf/*.yml conf/*.sql
	test -e "$(CONFIGURATION)" || install -D -m 644 conf/larder.conf "$(CONFIGURATION)"

uninstall:
	rm -f "$(ROOT)/bin/larder" "$(UNIT)" $(foreach page,$(PAGES),"$(call page_path,$(page))")
	rm -rf "$(ROOT)/share/doc/larder" "$(ROOT)/lib/larder"
	if cmp -s conf/larder.conf "$(CONFIGURATION)"; then rm "$(CONFIGURATION)"; fi

deb: $(BUILD)/larder
	rm -rf $(BUILD)/deb
	$(MAKE) install PREFIX=/usr SYSCONFDIR=/etc DESTDIR=$(abspath $(BUILD))/deb/root
	scripts/make-deb $(BUILD) $(VERSION)

test-image:
	scripts/install-packages build test image
	$(PYTHON) -m pytest tests/image
