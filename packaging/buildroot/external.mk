# Buildroot 2025.02 has no smbus2 package. Include ours only if neither Buildroot nor another
# external tree has one. The wildcard also finds a tree that make reads after this file.
VREGD_OTHER_TREES = $(filter-out $(BR2_EXTERNAL_VREGD_PATH),$(BR2_EXTERNAL_DIRS))
ifeq ($(PYTHON_SMBUS2_VERSION)$(wildcard $(VREGD_OTHER_TREES:%=%/package/python-smbus2/*.mk)),)
include $(BR2_EXTERNAL_VREGD_PATH)/package/python-smbus2/python-smbus2.mk
endif

include $(BR2_EXTERNAL_VREGD_PATH)/package/vregd/vregd.mk
