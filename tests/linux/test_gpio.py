"""What needs no kernel: the numbering of edges, and the spelling of lines."""

import os
import struct

import pytest

from vregd.errors import Unavailable
from vregd.hardware import LineSpec
from vregd.linux import gpio
from vregd.linux import gpio_uapi as uapi
from vregd.linux.systemd import ServiceManager

FULL = uapi.EVENTS_KEPT


@pytest.mark.parametrize(
    ("reads", "after_gaps"),
    [
        pytest.param([[1, 2], [], [3]], [], id="none lost"),
        pytest.param([[1, 2], [7, 8]], [7], id="between reads"),
        pytest.param([[1, 2, 5, 6]], [5], id="during a read"),
        pytest.param([[1], range(2, 2 + FULL)], [], id="just full"),
        pytest.param([[2**32 - 1], [0, 1]], [], id="the number wraps"),
        pytest.param([range(1, 1 + FULL)], [], id="new, and just full"),
        pytest.param([range(40, 39 + FULL)], [], id="inherited, with room"),
        pytest.param([[], range(40, 40 + FULL)], [40], id="inherited, and full"),
    ],
)
def test_the_first_edge_after_lost_ones_is_marked(reads, after_gaps):
    counter, marked = gpio.EdgeCounter(), []
    for numbers in reads:
        kernel = b"".join(struct.pack("=QIIII24x", n * 10**9, 1, 5, n, n) for n in numbers)
        reader, writer = os.pipe2(os.O_NONBLOCK)
        os.write(writer, kernel)
        edges = counter.edges(uapi.events(reader))
        os.close(reader)
        os.close(writer)
        assert [edge.time for edge in edges] == list(numbers)
        marked += [edge.time for edge in edges if edge.after_gap]
    assert marked == after_gaps


def test_a_line_is_taken_under_one_spelling_only(monkeypatch):
    location = gpio.Location("/dev/gpiochip0", "soc", 3, uapi.LineInfo("EN", "vregd", True))
    monkeypatch.setattr(gpio, "find_line", lambda udev, spec: location)
    monkeypatch.setattr(uapi, "value", lambda fd: True)
    monkeypatch.delenv("NOTIFY_SOCKET", raising=False)
    manager = ServiceManager()
    manager.stored[location.key] = 99
    lines = gpio.Lines(None, manager)
    by_name, by_number = LineSpec("EN"), LineSpec(chip="soc", line=3)

    first, second = gpio.Enable(lines, by_name), gpio.Enable(lines, by_number)
    first.open()
    assert lines.find(by_name) == location
    for use in (second.open, lambda: lines.find(by_number)):
        with pytest.raises(Unavailable, match='as "EN" too; spell it the same way'):
            use()
