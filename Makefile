# make            build/larder
# make test       the unit and end-to-end tests; installs nothing
# The files in mk/ describe the other targets.
#
# SANITIZE=address|thread   build under build/address or build/thread, without jemalloc
# WERROR=1                  make warnings errors
# WITH_CURL=no              leave a library out; also WITH_HIREDIS, WITH_LIBPQ, WITH_URING, WITH_ZSTD
# PORTABLE=1                match index tags without vector instructions

BUILD ?= build$(if $(SANITIZE),/$(SANITIZE))
PYTHON ?= /usr/bin/python3
PKG_CONFIG ?= pkg-config
CFLAGS ?= -O2 -g

found = $(shell $(PKG_CONFIG) --exists $(1) && echo yes || echo no)
WITH_CURL ?= $(call found,libcurl)
WITH_HIREDIS ?= $(call found,hiredis)
WITH_LIBPQ ?= $(call found,libpq)
WITH_URING ?= $(call found,liburing)
WITH_ZSTD ?= $(call found,libzstd)
WITH_JEMALLOC ?= $(if $(SANITIZE),no,yes)

PACKAGES := libevent_core libevent_extra openssl libxxhash
DEFINES := -D_GNU_SOURCE $(if $(PORTABLE),-DLARDER_PORTABLE)
define optional
ifeq ($$(WITH_$(1)),yes)
PACKAGES += $(2)
DEFINES += -DHAVE_$(1)
endif
endef
$(eval $(call optional,CURL,libcurl zlib))
$(eval $(call optional,HIREDIS,hiredis))
$(eval $(call optional,LIBPQ,libpq))
$(eval $(call optional,URING,liburing))
$(eval $(call optional,ZSTD,libzstd))
$(eval $(call optional,JEMALLOC,jemalloc))

WARNINGS := -Wall -Wextra -Wshadow -Wconversion -Wstrict-prototypes -Wmissing-prototypes \
	-Wformat=2 -Wundef -Wvla -Wwrite-strings $(if $(WERROR),-Werror)
HARDENING := -fPIE -fstack-protector-strong -fstack-clash-protection \
	$(if $(filter x86_64%,$(shell $(CC) -dumpmachine)),-fcf-protection)
ifeq ($(SANITIZE),address)
MODE := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
else ifeq ($(SANITIZE),thread)
MODE := -fsanitize=thread
else
MODE ?= -flto=auto -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2
endif

# GCC clears a struct with `rep stos`, which takes longer to start than a few vector stores take.
VECTOR_CLEARING := -mmemset-strategy=vector_loop:512:noalign,libcall:-1:noalign
TUNING := $(shell $(CC) $(VECTOR_CLEARING) -E - </dev/null >/dev/null 2>&1 && echo $(VECTOR_CLEARING))

PACKAGE_CFLAGS := $(patsubst -I%,-isystem %,$(shell $(PKG_CONFIG) --silence-errors --cflags $(PACKAGES)))
PREPROCESS = -std=gnu11 -Isrc -I$(BUILD) $(DEFINES) $(PACKAGE_CFLAGS) $(CPPFLAGS)
COMPILE = $(CC) $(PREPROCESS) $(WARNINGS) $(HARDENING) $(TUNING) $(MODE) $(CFLAGS) -pthread -MMD -MP
LINK = $(CC) $(TUNING) $(MODE) $(CFLAGS) -pthread -pie -Wl,-z,relro,-z,now,-z,noexecstack $(LDFLAGS)
# OpenSSL, libcurl and libpq are loaded when a setting needs them.
LIBS := $(shell $(PKG_CONFIG) --silence-errors --libs $(filter-out openssl libcurl libpq,$(PACKAGES))) -ldl -lm

SOURCES := $(filter-out src/main.c,$(wildcard src/*/*.c))
OBJECTS := $(SOURCES:%.c=$(BUILD)/obj/%.o)
LIBRARY := $(BUILD)/liblarder.a

.PHONY: all clean FORCE
.SECONDARY:
all: $(BUILD)/larder

$(BUILD)/larder: $(BUILD)/obj/src/main.o $(OBJECTS)
	$(LINK) -o $@ $^ $(LIBS)

$(LIBRARY): $(OBJECTS)
	rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/obj/%.o: %.c $(BUILD)/flags
	@mkdir -p $(@D)
	@echo "CC $<"
	@$(COMPILE) -c -o $@ $<

# Names what is missing before the compiler does, and rebuilds everything when a flag changes.
$(BUILD)/flags: FORCE
	@for package in $(PACKAGES); do $(PKG_CONFIG) --exists $$package || { \
		echo "pkg-config cannot find $$package; scripts/run installs what the build needs" >&2; \
		exit 1; }; done
	@mkdir -p $(@D)
	@echo '$(COMPILE) $(LDFLAGS)' | cmp -s - $@ || echo '$(COMPILE) $(LDFLAGS)' > $@

clean:
	rm -rf build

include $(wildcard mk/*.mk)
-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)
