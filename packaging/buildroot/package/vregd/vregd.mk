################################################################################
#
# vregd
#
################################################################################

VREGD_SITE = $(BR2_EXTERNAL_VREGD_PATH)/../..
VREGD_SITE_METHOD = local
VREGD_OVERRIDE_SRCDIR_RSYNC_EXCLUSIONS = --exclude .venv --exclude build --exclude dist
VREGD_DEPENDENCIES = python3

# Older versions of dbus-fast reorder messages, and pyproject.toml caps it.
define VREGD_CONFIGURE_CMDS
	$(if $(filter 5.2.%,$(PYTHON_DBUS_FAST_VERSION)),, \
		$(error vregd needs python-dbus-fast 5.2: update that package))
	$(if $(filter 1.% 2.0.% 2.1.% 2.2.% 2.3.%,$(PYTHON_TOMLI_VERSION)), \
		$(error vregd needs python-tomli 2.4 or later: update that package))
endef

define VREGD_INSTALL_TARGET_CMDS
	$(TARGET_MAKE_ENV) $(MAKE) -C $(@D) install DESTDIR=$(TARGET_DIR) PREFIX=/usr \
		PYTHONDIR=/usr/lib/python$(PYTHON3_VERSION_MAJOR)/site-packages
endef

define VREGD_USERS
	vregd -1 vregd -1 * - - - Voltage regulator daemon
	- - vregd-control -1 * - - - -
endef

# CHECKPOINT_RESTORE selects KCMP, by which systemd tells one stored line from another.
define VREGD_LINUX_CONFIG_FIXUPS
	$(call KCONFIG_ENABLE_OPT,CONFIG_CHECKPOINT_RESTORE)
	$(call KCONFIG_ENABLE_OPT,CONFIG_GPIOLIB)
	$(call KCONFIG_ENABLE_OPT,CONFIG_GPIO_CDEV)
	$(call KCONFIG_ENABLE_OPT,CONFIG_I2C)
	$(call KCONFIG_ENABLE_OPT,CONFIG_I2C_CHARDEV)
	$(call KCONFIG_ENABLE_OPT,CONFIG_PWM)
endef

$(eval $(generic-package))
