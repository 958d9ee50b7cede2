"""PWM channels, in a directory that stands for sysfs."""

import errno
from types import SimpleNamespace

import pytest

from vregd.errors import IO, Unavailable
from vregd.hardware import PwmSpec, PwmState
from vregd.linux import probe_sysfs
from vregd.linux.process import Taken
from vregd.linux.pwm import Channel
from vregd.linux.udev import Device

CHIP = "ff802000.pwm/pwm/pwmchip4"
RUNNING = {"period": 1250, "duty_cycle": 175, "polarity": "normal", "enable": 1}


def channel(tree, chip="ff802000.pwm", number=1):
    directory = tree.add(CHIP, npwm=2, export="")
    device = Device("pwmchip4", str(directory), None, "", (str(directory.parents[1]),))
    return Channel(SimpleNamespace(devices=lambda _: [device]), PwmSpec(chip, number, 1250))


def test_a_channel_is_exported_once_and_found_as_it_runs(tree):
    tree.on_write["export"] = lambda: tree.add(f"{CHIP}/pwm1", **RUNNING)
    assert channel(tree).read() == PwmState(1250, 175, inverted=False, enabled=True)
    channel(tree, chip=str(tree.root / "ff802000.pwm")).set_duty(200)
    assert tree.written == ["export=1", "duty_cycle=200"]


@pytest.mark.parametrize(
    ("found", "writes"),
    [
        ({"period": 0, "duty_cycle": 0}, ["period=1250", "duty_cycle=600"]),
        ({"period": 9000, "duty_cycle": 5000}, ["duty_cycle=600", "period=1250"]),
        ({"polarity": "inversed"}, ["period=1250", "duty_cycle=600", "polarity=normal"]),
    ],
)
def test_a_start_never_leaves_the_duty_above_the_period_and_enables_last(tree, found, writes):
    tree.add(f"{CHIP}/pwm1", **RUNNING | {"enable": 0} | found)
    channel(tree).start(1250, 600, inverted=False)
    assert tree.written == [*writes, "enable=1"]


def test_a_duty_for_a_channel_that_another_program_has_stopped_is_no_success(tree):
    tree.add(f"{CHIP}/pwm1", **RUNNING | {"enable": 0})
    with pytest.raises(IO, match="has been stopped"):
        channel(tree).set_duty(200)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"chip": "ff803000.pwm"}, "no PWM chip .*; choose from ff802000.pwm"),
        ({"number": 2}, "no channel 2; choose from 0 to 1"),
        ({}, "a kernel driver .*pwm-regulator"),
    ],
)
def test_a_channel_that_cannot_be_had_says_why(tree, keys, words):
    tree.errors["export"] = errno.EBUSY
    with pytest.raises(Unavailable, match=words):
        channel(tree, **keys).read()


def test_a_channel_has_one_owner_and_its_neighbour_may_have_another(tree):
    first = channel(tree)
    first.claim()
    with pytest.raises(Taken, match="another vregd"):
        channel(tree).claim()
    channel(tree, number=0).claim()
    assert not tree.written


def test_a_chip_that_has_gone_is_looked_for_again(tree):
    tree.add(f"{CHIP}/pwm1", **RUNNING)
    pwm = channel(tree)
    pwm.read()
    tree.errors["period"] = errno.ENODEV
    with pytest.raises(Unavailable, match="has been removed"):
        pwm.read()
    tree.errors.clear()
    (tree.root / CHIP / "pwm1").rename(tree.root / "old")
    tree.add(f"{CHIP}/pwm1", **RUNNING | {"duty_cycle": 300})
    assert pwm.read().duty == 300


def test_the_probe_finds_a_kernel_driver_on_the_right_chip(tree, monkeypatch):
    listing = (
        "platform/ff802000.pwm, 2 PWM devices\n"
        " pwm-0   (sysfs               ): requested enabled period: 1250 ns\n"
        " pwm-1   ((null)              ): period: 0 ns\n\n"
        "platform/ffd1b000.pwm, 2 PWM devices\n"
        " pwm-0   ((null)              ): period: 0 ns\n"
        " pwm-1   (regulator-vddcpu    ): requested enabled period: 1250 ns"
    )
    monkeypatch.setattr(probe_sysfs, "PWM_DEBUG", str(tree.add("debug", pwm=listing) / "pwm"))
    users = []
    for name in ("ff802000.pwm", "ffd1b000.pwm"):
        chip = tree.add(f"{name}/pwm/pwmchip0")
        (chip / "device").symlink_to(tree.root / name)
        users += [probe_sysfs.kernel_user(str(chip), number) for number in (0, 1)]
    assert users == [None, None, None, "regulator-vddcpu"]
