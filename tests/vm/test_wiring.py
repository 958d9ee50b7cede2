"""Enable lines that rails share, that a resistor pulls down, or that cannot be released."""

import time

from tests.support.boards import switched
from tests.vm.boardlink import OUTPUT_ONLY_LINE
from tests.vm.guest import board


def test_two_rails_share_an_enable_line_and_a_power_good_line(guest):
    shared = {"enable_gpio": "IO_EN", "power_good_gpio": "IO_PG", "soft_start": "50 ms"}
    guest.start(board(io=switched(**shared), tuner=switched(**shared)))
    wires, rails = guest.wires, ("io", "tuner")
    guest.until("tuner", State="on")

    guest.call("io", "Disable")
    assert [wires.output(rail) for rail in rails] == [0, 0]
    with guest.quiet():
        guest.kill()
        guest.until("tuner", State="off")
    guest.call("tuner", "Enable")
    assert [wires.output(rail) for rail in rails] == [5000, 5000]
    assert wires.switches() == ["io low", "tuner low", "io floating", "tuner floating"]

    guest.far.inject("tuner", "short-circuit")
    reason = guest.until("io", State="fault")["StateReason"]
    assert all(rail in reason for rail in rails)
    guest.far.remove("tuner", "short-circuit")
    for rail in rails:
        guest.until(rail, State="on")


def test_a_line_that_does_not_rise_when_it_is_released_needs_push_pull(guest):
    def unwatched(**line):
        """With no power-good, only the line itself can tell."""
        return switched(enable_gpio=line, power_good_gpio=None)

    guest.build(
        board(
            main=unwatched(name="MAIN_EN", drive="open-drain"),
            io=unwatched(name="IO_EN", drive="push-pull"),
            core=unwatched(chip="boardlink-shift", line=0, drive="open-drain"),
            gpu=unwatched(chip="boardlink-shift", line=1, drive="push-pull"),
            tuner=unwatched(chip="boardlink-gpio", line=OUTPUT_ONLY_LINE, drive="open-drain"),
        )
    )
    for rail in ("core", "gpu", "tuner"):
        guest.far.inject(rail, "output-only")
    for rail in ("main", "io", "core", "gpu", "tuner"):
        guest.call(rail, "Disable")
    for rail in ("main", "io"):
        guest.far.inject(rail, "pull-down")

    for rail in ("main", "core", "tuner"):
        error = guest.call(rail, "Enable", check=False).stderr
        assert "drive" in error and "push-pull" in error
        assert guest.properties(rail)["State"] != "on"
        assert guest.wires.output(rail) == 0
    for rail in ("io", "gpu"):
        since = time.monotonic()
        guest.call(rail, "Enable")
        assert f"{rail} high" in guest.wires.switches(since)
        assert (guest.properties(rail)["State"], guest.wires.output(rail)) == ("on", 5000)
