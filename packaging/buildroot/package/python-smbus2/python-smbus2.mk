################################################################################
#
# python-smbus2
#
################################################################################

# The commit of release 0.6.1. Buildroot packs a git checkout itself, so the hash
# does not depend on how a server compresses its archives.
PYTHON_SMBUS2_VERSION = 4219367141b73a5049fe8a797defb36a6d1ced33
PYTHON_SMBUS2_SITE = https://github.com/kplindegaard/smbus2.git
PYTHON_SMBUS2_SITE_METHOD = git
PYTHON_SMBUS2_LICENSE = MIT
PYTHON_SMBUS2_LICENSE_FILES = LICENSE
PYTHON_SMBUS2_SETUP_TYPE = setuptools

$(eval $(python-package))
