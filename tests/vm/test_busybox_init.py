"""The init script, in a guest that BusyBox has booted. reboot.py covers its shutdown."""

import os
import signal
import time

from tests.support.boards import switched, write_only
from tests.vm.guest import CONFIG, board, eventually, run


def daemon():
    return run("pgrep", "-f", "^/usr/bin/python3 -s /usr/bin/vregd", check=False).stdout.strip()


def test_it_drives_the_board_as_its_own_user_and_logs_to_syslog(guest):
    guest.start(board(core=write_only(), io=switched()))
    guest.set("core", 1000)
    guest.call("io", "Disable")
    assert run("ps", "-o", "user=", daemon()).stdout == "vregd\n"
    assert run("ps", "-o", "comm=", "1").stdout == "init\n"
    eventually(lambda: "vregd: core: SetVoltage(1000000)" in guest.log)
    assert guest.service("status").stdout == "vregd: running\n"

    since = time.monotonic()
    guest.stop()
    assert not daemon() and guest.service("status", check=False).returncode == 3
    assert not guest.wires.voltages("core", since), "a stop is no shutdown"


def test_a_restart_is_refused_if_the_daemon_could_not_read_its_configuration(guest):
    guest.start(board(io=switched()))
    pid = daemon()
    CONFIG.chmod(0o600)
    assert "Permission denied" in guest.service("restart", check=False).stderr
    assert daemon() == pid
    assert "only root" in run("/etc/init.d/S35vregd", "stop", user="nobody", check=False).stderr


def test_after_a_crash_the_voltage_is_kept_and_the_enable_line_is_not(guest):
    guest.start(board(core=write_only(), io=switched()))
    guest.set("core", 1000)
    guest.call("io", "Disable")
    os.kill(int(daemon()), signal.SIGKILL)
    guest.wires.note("killed")
    eventually(lambda: guest.log.count(" is ready: ") == 2)
    guest.wires.note("started")
    guest.until("core", Voltage=1_000_000, VoltageSource="commanded")
    guest.until("io", State="on")
    assert guest.wires.switches() == ["io low", "io floating"]
    assert "ended with status 137" in guest.log and "was left off, but has come on" in guest.log
