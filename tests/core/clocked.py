"""What the tests of clocks share. The rail with the clock is `core`."""

from tests.support.boards import board, clock, readable

CLOCKED = {"clock": {"cpu": clock("core")}}
TOP = {"default_voltage": "1.25 V"}
#: A PWM that gives its lowest voltage when it is stopped.
RISING = {
    "duty": {"0.95 V": "0 %", "1.35 V": "100 %"},
    "min_voltage": "0.95 V",
    "pwm": {"chip": "core.pwm", "channel": 0, "period": "4000 ns"},
}


def megahertz(rig, kind, since=0.0):
    """Each ceiling that was written, or each frequency that the clock has had."""
    return [entry["frequency"] // 10**6 for entry in rig.wires.entries("core", kind, since)]


def first(rig, kind, since):
    return rig.wires.entries("core", kind, since)[0]["time"]


async def at_the_top(rig, make=readable, top=None, **keys):
    await rig.start(board(CLOCKED | (top or {}), core=make(**TOP, **keys)))
    await rig.rest(0.1)
    assert megahertz(rig, "clock")[-1] == 1800
    return rig.now()
