# nooelint: oelint.var.mandatoryvar.HOMEPAGE
SUMMARY = "Voltage regulator daemon"
DESCRIPTION = "Drives a board's voltage regulators over I2C, GPIO and PWM, and serves power managers over D-Bus."
SECTION = "base"
LICENSE = "CLOSED"

# The layer lies inside the source tree that it builds.
# nooelint: oelint.vars.fileextrapaths oelint.vars.outofcontext
FILESEXTRAPATHS:prepend := "${THISDIR}/../../../..:"
# subdir= puts the files in the default S on every supported release. The recipe cannot use
# UNPACKDIR, which scarthgap lacks.
SRC_URI = "\
    file://Makefile;subdir=${BP} \
    file://config;subdir=${BP} \
    file://daemon;subdir=${BP} \
    file://dbus;subdir=${BP} \
    file://docs;subdir=${BP} \
    file://packaging;subdir=${BP} \
    file://systemd;subdir=${BP} \
"

inherit bash-completion features_check python3native systemd update-rc.d useradd

ANY_OF_DISTRO_FEATURES = "systemd sysvinit"

# Do not list vregd-sleep.service. systemd.bbclass restarts every unit named here, and starting that
# unit applies the sleep profile. Also= in vregd.service enables and disables it.
SYSTEMD_SERVICE:${PN} = "vregd.service"

# Start after, and stop before, dbus (start 02, stop 20) and syslog (start 20, stop 20). udev starts
# earlier, in runlevel S.
INITSCRIPT_NAME = "vregd"
INITSCRIPT_PARAMS = "defaults 21 19"

USERADD_PACKAGES = "${PN}"
GROUPADD_PARAM:${PN} = "--system vregd-control"
USERADD_PARAM:${PN} = "--system --no-create-home --home-dir / --shell /sbin/nologin --user-group vregd"

do_configure[noexec] = "1"
do_compile[noexec] = "1"

do_install() {
    oe_runmake -C ${S} install DESTDIR=${D} PREFIX=${prefix} \
        INIT="${@bb.utils.filter('DISTRO_FEATURES', 'systemd', d)} ${@bb.utils.contains('DISTRO_FEATURES', 'sysvinit', 'sysv', '', d)}" \
        INITSCRIPT=${INIT_D_DIR}/${INITSCRIPT_NAME} \
        TARGET_PYTHON=${bindir}/python3 \
        PYTHONDIR=${PYTHON_SITEPACKAGES_DIR} \
        LIBEXECDIR=${libexecdir} \
        UNITDIR=${systemd_system_unitdir} \
        SYSUSERSDIR=${nonarch_libdir}/sysusers.d \
        UDEVRULESDIR=${nonarch_base_libdir}/udev/rules.d

    # The daemon's user cannot write bytecode. Without this step, every start compiles the modules.
    ${PYTHON} -m compileall -q --invalidation-mode checked-hash -s ${D} -p / \
        ${D}${PYTHON_SITEPACKAGES_DIR}/vregd
}

# On a running system the devices already exist, so apply the udev rule to them.
pkg_postinst:${PN}() {
    if [ -z "$D" ] && udevadm control --reload 2>/dev/null; then
        udevadm trigger --subsystem-match=i2c-dev --subsystem-match=gpio --subsystem-match=pwm \
            --subsystem-match=devfreq --subsystem-match=cpu || true
        udevadm settle --timeout=10 || true
    fi
}

# The inherited classes append code to these two scripts that stops and disables the service. That
# leaves the rails unsupervised and, without systemd, lets the enable lines float. opkg also runs the
# scripts on an upgrade, so they exit early unless the package is being removed. On a removal, rpm
# passes 0, the number of versions that will remain.
pkg_prerm:${PN}() {
    case "$1" in remove | 0) ;; *) exit 0 ;; esac
}

pkg_postrm:${PN}() {
    case "$1" in remove | purge | 0) ;; *) exit 0 ;; esac
}

# This replaces the function of update-rc.d.bbclass, whose "update-rc.d -s" restarts a running
# daemon. Without systemd the lines float during a restart, so leave the restart to the operator.
updatercd_postinst() {
    if ! command -v update-rc.d >/dev/null; then
        :
    elif [ -n "$D" ]; then
        update-rc.d -r "$D" ${INITSCRIPT_NAME} ${INITSCRIPT_PARAMS}
    elif [ ! -d /run/systemd/system ]; then
        update-rc.d ${INITSCRIPT_NAME} ${INITSCRIPT_PARAMS}
        if ${INIT_D_DIR}/${INITSCRIPT_NAME} status >/dev/null; then
            echo "vregd: the old version runs until the next boot, or: ${INIT_D_DIR}/${INITSCRIPT_NAME} restart"
        else
            ${INIT_D_DIR}/${INITSCRIPT_NAME} start || true
        fi
    fi
}

FILES:${PN} += "\
    ${PYTHON_SITEPACKAGES_DIR} \
    ${datadir}/dbus-1 \
    ${nonarch_libdir}/sysusers.d \
    ${systemd_system_unitdir} \
"

# scarthgap lacks this variable.
VIRTUAL-RUNTIME_dbus ?= "dbus"

# The init script needs flock, logger, setsid and start-stop-daemon from the base utilities.
RDEPENDS:${PN} += "\
    ${@bb.utils.contains('DISTRO_FEATURES', 'systemd', 'python3-systemd', '', d)} \
    ${@bb.utils.contains('DISTRO_FEATURES', 'sysvinit', '${VIRTUAL-RUNTIME_base-utils}', '', d)} \
    ${VIRTUAL-RUNTIME_dbus} \
    python3-asyncio \
    python3-core \
    python3-dbus-fast (>= 2.21) \
    python3-dbus-fast (< 6) \
    python3-difflib \
    python3-fcntl \
    python3-html \
    python3-io \
    python3-json \
    python3-logging \
    python3-numbers \
    python3-pyudev (>= 0.24) \
    python3-resource \
    python3-shell \
    python3-smbus2 (>= 0.4.2) \
    python3-threading \
    python3-tomli (>= 2.0.1) \
    udev \
"

# The libraries import these modules, but their own recipes omit them: xml for dbus-fast, datetime
# for pyudev and systemd-python, and netclient for the uuid module that systemd-python uses.
RDEPENDS:${PN} += "python3-datetime python3-netclient python3-xml"

# pyudev finds libudev with ldconfig. After scarthgap, python3-ctypes only recommends ldconfig.
RDEPENDS:${PN}:append:libc-glibc = " ldconfig"
