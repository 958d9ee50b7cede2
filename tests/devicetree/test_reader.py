"""Blobs and directories, sound and broken."""

import os
import random
import struct
import subprocess
import sys

import pytest

from tests.devicetree.trees import BOX, blob, compiled, fixed, read, source, unpack
from vregd.config import loader
from vregd.devicetree import fragment, importer, reader
from vregd.devicetree.nodes import BadTree
from vregd.errors import VregError


@pytest.fixture(scope="module")
def box():
    return compiled(BOX)


def begin(name=b""):
    return struct.pack(">I", 1) + name + bytes(4 - len(name) % 4)


def prop(length=0, name=0):
    return struct.pack(">III", 3, length, name)


END = struct.pack(">I", 2)


def test_a_directory_gives_what_its_blob_gives(box, tmp_path):
    tree = read(box)
    os.symlink(unpack(tree, tmp_path / "base"), tmp_path / "device-tree")
    same = reader.read(str(tmp_path / "device-tree"))
    assert importer.convert(same, ["all"]).config == importer.convert(tree, ["all"]).config


def test_a_blob_that_is_cut_anywhere_is_refused(box):
    for length in range(0, len(box), 13):
        with pytest.raises(BadTree, match="is cut short" if length >= 4 else "no device tree"):
            read(box[:length])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (blob(begin() + END) + bytes(reader.LARGEST), "larger than 4 MiB"),
        (blob(begin() + END) * 2, "several trees"),
        (blob(begin() + begin(b"n") * 100_000 + END * 100_001), "more than 64 deep"),
        (blob(begin() + prop(2**32 - 12) + END), "damaged"),  # its length leads back to itself
        (blob(begin() + prop(name=999) + END), "damaged"),
        (blob(begin() + begin(b"n") + END), "damaged"),
        (blob(begin() + struct.pack(">I", 7) + END), "damaged"),
        (blob(begin() + prop() * 2 + END), "malformed or repeated"),
        (blob(begin() + begin(b"a\xff") + END * 2), "malformed or repeated"),
        (blob(begin() + begin(b"a/b") + END * 2), "malformed or repeated"),
        (blob(begin() + prop() + END, b"p" * 2**20 + b"\0"), "damaged"),
        (blob(begin() + prop() + END, b"\xff\0"), "damaged"),
        (
            blob(begin() + b"".join(begin(b"%x" % n) + END for n in range(100_001)) + END),
            "more than 100000 nodes",
        ),
        (b"\x7fELF" + bytes(100), "no device tree"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_blob_is_refused_with_its_cause(content, cause):
    with pytest.raises(BadTree, match=cause):
        read(content)


def test_the_library_never_sees_a_length_that_wraps(monkeypatch):
    """Debian 12's libfdt would never return."""
    monkeypatch.delattr("libfdt.fdt_check_full")
    with pytest.raises(BadTree, match="damaged"):
        read(blob(begin() + begin(b"n") + END + prop(2**32 - 12) + END))


def test_two_nodes_with_one_phandle_are_refused():
    text = source("a { phandle = <77>; }; b { phandle = <77>; };")
    with pytest.raises(BadTree, match="/a and /b have the same phandle"):
        read(compiled(text, "--force"))


def test_an_overlay_is_refused():
    with pytest.raises(BadTree, match="fdtoverlay"):
        read(compiled(f"/dts-v1/; /plugin/; &{{/}} {{ {fixed('usb')} }};"))


def test_damage_gives_a_refusal_or_a_file_that_loads(box):
    chance, outcomes = random.Random(0), set()
    for _ in range(400):
        damaged = bytearray(box)
        for _ in range(chance.choice((1, 1, 3))):
            damaged[chance.randrange(len(box))] = chance.choice(
                (0, 1, 3, 34, 255, chance.randrange(256))
            )
        try:
            result = importer.convert(tree := read(bytes(damaged)), ["all"])
            fragment.write(tree, result.handover)
        except VregError as error:
            assert str(error).isprintable() and "no valid configuration" not in str(error)
            outcomes.add("refused")
        else:
            assert result.config.isascii() and loader.load_text(result.config).board
            outcomes.add("loads")
    assert outcomes == {"refused", "loads"}


@pytest.mark.parametrize("name", ["box.dts", "my box's.txt", "-box.dts"])
def test_source_text_gets_a_command_that_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(BOX)
    with pytest.raises(BadTree, match="compile it first: dtc ") as refusal:
        reader.read(name)
    subprocess.run(str(refusal.value).partition("first: ")[2], shell=True, check=True)
    (made,) = tmp_path.glob("*.dtb")
    assert reader.read(str(made)).root.string("model") == "Example box"


def test_source_text_with_includes_needs_more_than_dtc(tmp_path):
    (tmp_path / "box.dts").write_text('#include "soc.dtsi"\n')
    with pytest.raises(BadTree, match="through cpp and then run: dtc "):
        reader.read(str(tmp_path / "box.dts"))


@pytest.mark.parametrize("make", [lambda path: os.symlink(".", path), os.mkfifo])
def test_a_directory_with_a_loop_or_a_pipe_is_refused(make, tmp_path):
    make(tmp_path / "odd")
    with pytest.raises(BadTree, match="odd is a link or a special file"):
        reader.read(str(tmp_path))


def test_what_is_no_tree_is_refused_unread(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(reader, "RUNNING", str(tmp_path / "device-tree"))
    for name, cause in [
        ("pipe", "neither a file nor a directory"),
        ("absent.dtb", "cannot read .*absent.dtb: No such file"),
        ("device-tree", "this system has no device tree; name a board's .dtb"),
    ]:
        with pytest.raises(BadTree, match=cause):
            reader.read(str(tmp_path / name))


def test_only_a_blob_needs_the_library(box, tmp_path, monkeypatch):
    directory = unpack(read(box), tmp_path / "base")
    monkeypatch.setitem(sys.modules, "libfdt", None)
    assert "vdd_cpu" in importer.convert(reader.read(directory)).config
    with pytest.raises(BadTree, match="needs pylibfdt; install it"):
        read(box)
