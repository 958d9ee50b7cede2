"""This runs last, for afterwards the guest's lines have no names: see boardlink.c."""

from tests.support.boards import switched, write_only
from tests.vm.boardlink import GPIOCHIP
from tests.vm.guest import board, run, unpolled


def test_a_gpiochip_comes_late_goes_and_returns_under_another_number(guest):
    enable, good = ({"chip": "boardlink-gpio", "line": line} for line in (6, 29))
    guest.build(
        unpolled(board(io=switched(enable_gpio=enable, power_good_gpio=good), core=write_only()))
    )
    guest.far.link.unplug(GPIOCHIP)
    run("systemctl", "restart", "vregd")
    assert "no GPIO line" in guest.until("io", State="unavailable")["StateReason"]
    guest.set("core", 1090)
    guest.plug(GPIOCHIP, 0)
    guest.until("io", State="on")
    guest.far.link.unplug(GPIOCHIP)
    guest.until("io", State="unavailable")
    guest.plug(GPIOCHIP, 1)
    guest.until("io", State="on")
    guest.call("io", "Disable")
    assert guest.wires.switches() == ["io low"]
