"""What vregd needs of dbus-fast, in whichever version is installed."""

import re
import subprocess
import sys

import pytest
from dbus_fast import Message, signature

from tests.support.boards import ROOT, board, switched
from vregd.bus import codec

WITHOUT = """
import sys, dbus_fast, dbus_fast._private.unmarshaller as private
{}
import runpy
runpy.run_module(sys.argv.pop(1), run_name="__main__")
"""
CHANGES = {
    "class": "del private.Unmarshaller",
    "module": "sys.modules[private.__name__] = None",
    "method": "dbus_fast.Message = type('Message', (dbus_fast.Message,), {'_marshall': None})",
    "meaning": "private.Unmarshaller = type('U', (private.Unmarshaller,), {'unmarshall': id})",
    "result": "private.Unmarshaller = lambda stream: type('U', (), {'unmarshall': lambda: None})",
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
async def test_a_library_that_lacks_a_private_name_is_refused_before_any_rail(rig, change):
    rig.describe(
        board(io=switched(initial="off", enable_gpio={"name": "EN", "drive": "push-pull"}))
    )
    rig.start_bus()
    python = [sys.executable, "-c", WITHOUT.format(change)]
    rig.launcher = [*python, "vregd"]
    assert rig.launch().wait() == 1
    assert re.fullmatch("the installed dbus-fast does not work .* from 2.21 to 5.2\n", rig.log)
    assert not rig.wires.entries("io")

    command = [*python, "vregd.cli", "--bus", rig.address, "status"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (1, f"vregctl: {rig.log}")


def test_only_the_codec_uses_private_names():
    private = re.compile(r"dbus_fast\S*\._|from dbus_fast\S* import .*\b_|\._marshall|MessageBus")
    users = [path.name for path in ROOT.glob("daemon/**/*.py") if private.search(path.read_text())]
    assert users == ["codec.py"]


def test_invented_signatures_do_not_pile_up():
    sample = bytes(codec.encode(Message(path="/", member="M", signature="u" * 13, body=[0] * 13)))
    for number in range(2**13):
        invented = bytes(b"ui"[number >> bit & 1] for bit in range(13))
        assert codec.decode(sample.replace(b"u" * 13, invented)).signature == invented.decode()
    assert signature.get_signature_tree.cache_info().currsize <= 4096  # the newest library's bound
