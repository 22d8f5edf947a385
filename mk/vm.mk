# make test-vm   tests the Debian package under a real systemd, in an emulated machine. It is not
#                part of CI. VM_TESTS='-k reload' passes arguments to pytest there.
.PHONY: test-vm
test-vm:
	scripts/install-packages build deb vm
	$(MAKE) deb
	$(PYTHON) tests/vm/run.py $(BUILD)/vm $(BUILD)/larder_$(VERSION)_amd64.deb $(VM_TESTS)
