# nooelint: oelint.var.mandatoryvar.HOMEPAGE
SUMMARY = "Voltage regulator daemon"
DESCRIPTION = "Drives a board's voltage regulators over I2C, GPIO and PWM, and serves power managers over D-Bus."
SECTION = "base"
LICENSE = "CLOSED"

# The layer lies inside the source tree that it builds.
# nooelint: oelint.vars.fileextrapaths oelint.vars.outofcontext
FILESEXTRAPATHS:prepend := "${THISDIR}/../../../..:"
SRC_URI = "\
    file://Makefile \
    file://config \
    file://daemon \
    file://dbus \
    file://docs \
    file://packaging \
    file://systemd \
"

S = "${UNPACKDIR}"

inherit bash-completion features_check python3-dir systemd useradd

REQUIRED_DISTRO_FEATURES = "systemd"

SYSTEMD_SERVICE:${PN} = "vregd.service vregd-sleep.service"

USERADD_PACKAGES = "${PN}"
GROUPADD_PARAM:${PN} = "--system vregd-control"
USERADD_PARAM:${PN} = "--system --no-create-home --home-dir / --shell /sbin/nologin --user-group vregd"

do_configure[noexec] = "1"
do_compile[noexec] = "1"

do_install() {
    oe_runmake -C ${S} install DESTDIR=${D} PREFIX=${prefix} \
        TARGET_PYTHON=${bindir}/python3 \
        PYTHONDIR=${PYTHON_SITEPACKAGES_DIR} \
        LIBEXECDIR=${libexecdir} \
        UNITDIR=${systemd_system_unitdir} \
        SYSUSERSDIR=${nonarch_libdir}/sysusers.d \
        UDEVRULESDIR=${nonarch_base_libdir}/udev/rules.d
}

FILES:${PN} += "\
    ${PYTHON_SITEPACKAGES_DIR} \
    ${datadir}/dbus-1 \
    ${nonarch_libdir}/sysusers.d \
"

RDEPENDS:${PN} += "\
    python3-asyncio \
    python3-dbus-fast (>= 5.2) \
    python3-difflib \
    python3-fcntl \
    python3-html \
    python3-json \
    python3-logging \
    python3-netclient \
    python3-pyudev \
    python3-resource \
    python3-shell \
    python3-smbus2 \
    python3-systemd \
    python3-tomli (>= 2.4) \
    python3-unixadmin \
"
