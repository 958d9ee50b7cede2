PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# One more than the cores, for many tests wait for other processes.
TEST_JOBS ?= $(shell expr $$(nproc) + 1)
PYTEST = $(BIN)/pytest --numprocesses=$(TEST_JOBS)
BUS_TESTS := tests/bus tests/client tests/compatibility tests/daemon tests/service
TOML_TESTS := tests/config tests/devicetree tests/test_docs.py
# The guest of test-vm: trixie or bookworm, booted by systemd or busybox.
VM_SUITE ?= trixie
VM_INIT ?= systemd
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBEXECDIR ?= $(PREFIX)/libexec
DATADIR ?= $(PREFIX)/share
PYTHONDIR ?= $(PREFIX)/lib/python3/dist-packages
TARGET_PYTHON ?= /usr/bin/python3
UNITDIR ?= $(PREFIX)/lib/systemd/system
SYSUSERSDIR ?= $(PREFIX)/lib/sysusers.d
UDEVRULESDIR ?= $(PREFIX)/lib/udev/rules.d
# The system bus reads policies from here and from /etc, whatever the prefix.
DBUSPOLICYDIR ?= /usr/share/dbus-1/system.d
# What starts the daemon: systemd, sysv, both or neither.
INIT ?= systemd
INITSCRIPT ?= /etc/init.d/vregd
DEFAULTS ?= /etc/default/vregd

.PHONY: demo test test-libraries test-arm test-vm test-rest lint soak mutants bench deb clean
.PHONY: install install-systemd install-sysv

demo: $(VENV)/.runtime
	$(BIN)/vregctl demo

test: $(VENV)/.dev
	$(PYTEST)

test-libraries: $(VENV)/.dev
	scripts/with-libraries oldest $(PYTEST) $(BUS_TESTS) $(TOML_TESTS) tests/linux
	scripts/with-libraries uncompiled $(PYTEST) $(BUS_TESTS)

test-arm:
	$(SUDO) tests/arm/run

test-vm:
	$(SUDO) tests/vm/run $(VM_SUITE) $(VM_INIT) $(VM_TESTS)

# What would take CI past 45 minutes.
test-rest:
	$(MAKE) test-vm VM_TESTS='-m long'
	$(MAKE) test-vm VM_INIT=busybox
	$(MAKE) test-vm VM_SUITE=bookworm

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: $(VENV)/.dev
	$(BIN)/python -m tests.proof.soak

mutants: $(VENV)/.dev
	$(BIN)/python -m tests.mutation.run

bench: $(VENV)/.dev
	scripts/need-packages i2c-tools
	$(BIN)/python -m tests.bench.run

deb: $(VENV)/.runtime
	scripts/need-packages build-essential debhelper fakeroot lintian
	PYTHON=$(abspath $(BIN))/python scripts/build-deb

fill = sed -e 's|@BINDIR@|$(BINDIR)|g' -e 's|@PYTHON@|$(TARGET_PYTHON)|g' \
	-e 's|@PYTHONDIR@|$(PYTHONDIR)|g' -e 's|@LIBEXECDIR@|$(LIBEXECDIR)|g' \
	-e 's|@DEFAULTS@|$(DEFAULTS)|g' -e 's|@MODULE@|$(2)|g' $(1)
put = install -D -m $(or $(3),644) $(1) "$(DESTDIR)$(2)"

install: $(INIT:%=install-%)
	cd daemon && find vregd -name '*.py' -o -name '*.toml' -o -name py.typed | \
		while read -r file; do $(call put,$$file,$(PYTHONDIR)/$$file) || exit; done
	mkdir -p build/install
	$(call fill,packaging/launcher.in,vregd.main) > build/install/vregd
	$(call fill,packaging/launcher.in,vregd.cli.main) > build/install/vregctl
	$(call fill,systemd/59-vregd.rules.in) > build/install/59-vregd.rules
	$(call put,build/install/vregd build/install/vregctl -t,$(BINDIR),755)
	$(call put,build/install/59-vregd.rules -t,$(UDEVRULESDIR))
	$(call put,systemd/vregd-grant -t,$(LIBEXECDIR)/vregd,755)
	$(call put,dbus/io.vregd1.conf -t,$(DBUSPOLICYDIR))
	$(call put,dbus/*.xml -t,$(DATADIR)/dbus-1/interfaces)
	$(call put,config/*.toml -t,$(DATADIR)/vregd/examples)
	$(call put,config/vregd.schema.json -t,$(DATADIR)/vregd)
	$(call put,packaging/vregctl.bash,$(DATADIR)/bash-completion/completions/vregctl)
	$(call put,docs/man/vregctl.1 -t,$(DATADIR)/man/man1)
	$(call put,docs/man/vregd.toml.5 -t,$(DATADIR)/man/man5)
	$(call put,docs/man/vregd.8 -t,$(DATADIR)/man/man8)
	install -d "$(DESTDIR)/etc/vregd"

install-systemd:
	mkdir -p build/install
	$(call fill,systemd/vregd.service.in) > build/install/vregd.service
	$(call fill,systemd/vregd-sleep.service.in) > build/install/vregd-sleep.service
	$(call put,build/install/*.service -t,$(UNITDIR))
	$(call put,systemd/vregd.sysusers,$(SYSUSERSDIR)/vregd.conf)
	$(call put,dbus/io.vregd1.service -t,$(DATADIR)/dbus-1/system-services)

install-sysv:
	mkdir -p build/install
	$(call fill,packaging/vregd.init.in) > build/install/vregd.init
	$(call put,build/install/vregd.init,$(INITSCRIPT),755)
	$(call put,packaging/vregd-supervise -t,$(LIBEXECDIR)/vregd,755)

clean:
	rm -rf $(VENV) build dist daemon/*.egg-info

$(VENV)/.runtime: pyproject.toml
	scripts/need-packages python3 python3-venv dbus libudev1 gcc libc6-dev python3-dev
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dtb]'
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	scripts/need-packages busybox-static device-tree-compiler git groff-base libsystemd-dev pkg-config systemd
	$(BIN)/pip install --quiet --editable '.[dev,systemd]'
	touch $@
