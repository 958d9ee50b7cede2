"""A reboot raises a low rail first.

`prepare` is the guest's last act before it reboots, and `judge` reads the wires afterwards, on the
host, whose Python does not have vregd. `serve` keeps the chips answering to the very end.
"""

import signal
import sys
from pathlib import Path

from tests.support import wires

LOG = Path("reboot-wires").absolute()


def prepare():
    from tests.support import boards
    from tests.vm import guest

    board = guest.booted(LOG)
    rails = {
        "core": boards.write_only(always_on=True, max_step="20 mV"),
        "gpu": boards.readable(boot_voltage="1.0 V"),
        "io": boards.readable(on_shutdown="keep"),
    }
    board.describe(guest.board(**rails))
    board.outlive(sys.executable, "-B", "-m", "tests.vm.reboot", "serve")
    board.restart()
    for rail, millivolts in (("core", 900), ("gpu", 1050), ("io", 950)):
        board.until(rail, State="on")
        board.set(rail, millivolts)
    board.wires.call("init", None, "PrepareForShutdown", [])


def serve():
    from tests.vm import boardlink, far_side, guest

    far_side.FarSide(guest.CONFIG, LOG).link.plug(boardlink.ADAPTER, 1)
    signal.pause()


def judge():
    log = wires.WireLog(LOG)
    reboot = log.entries(kind="call")[-1]
    assert log.voltages("core", reboot["time"]) == list(range(920, 1101, 20))
    assert [log.output(rail) for rail in ("core", "gpu", "io")] == [1100, 1050, 950]
    assert not log.violations()
    print("the reboot raised the low rail first")


if __name__ == "__main__":
    {"prepare": prepare, "serve": serve, "judge": judge}[sys.argv[1]]()
