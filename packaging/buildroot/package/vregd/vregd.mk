################################################################################
#
# vregd
#
################################################################################

VREGD_SITE = $(BR2_EXTERNAL_VREGD_PATH)/../..
VREGD_SITE_METHOD = local
VREGD_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS = --exclude '/.*' --exclude /build --exclude /dist
VREGD_DEPENDENCIES = python3

VREGD_MAKE_OPTS = \
	DESTDIR=$(TARGET_DIR) \
	PREFIX=/usr \
	PYTHONDIR=/usr/lib/python$(PYTHON3_VERSION_MAJOR)/site-packages

define VREGD_INSTALL_TARGET_CMDS
	$(TARGET_MAKE_ENV) $(MAKE) -C $(@D) $(VREGD_MAKE_OPTS) INIT= install
endef

define VREGD_INSTALL_INIT_SYSTEMD
	$(TARGET_MAKE_ENV) $(MAKE) -C $(@D) $(VREGD_MAKE_OPTS) install-systemd
endef

# S35 starts after udev (S10) and dbus (S30). rcK stops them in reverse order.
define VREGD_INSTALL_INIT_SYSV
	$(TARGET_MAKE_ENV) $(MAKE) -C $(@D) $(VREGD_MAKE_OPTS) \
		INITSCRIPT=/etc/init.d/S35vregd install-sysv
endef

define VREGD_USERS
	vregd -1 vregd -1 * - - - Voltage regulator daemon
	- - vregd-control -1 * - - - -
endef

# CHECKPOINT_RESTORE selects KCMP, which systemd needs to tell the stored GPIO
# line descriptors apart.
define VREGD_LINUX_CONFIG_FIXUPS
	$(if $(BR2_INIT_SYSTEMD),$(call KCONFIG_ENABLE_OPT,CONFIG_CHECKPOINT_RESTORE))
	$(call KCONFIG_ENABLE_OPT,CONFIG_GPIOLIB)
	$(call KCONFIG_ENABLE_OPT,CONFIG_GPIO_CDEV)
	$(call KCONFIG_ENABLE_OPT,CONFIG_I2C)
	$(call KCONFIG_ENABLE_OPT,CONFIG_I2C_CHARDEV)
	$(call KCONFIG_ENABLE_OPT,CONFIG_PWM)
endef

$(eval $(generic-package))
