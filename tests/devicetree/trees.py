"""Small device trees for tests, and what comes of importing them."""

import struct
import subprocess
import tempfile
from pathlib import Path

import tomli

from tests.support.boards import ROOT
from vregd.config import loader
from vregd.devicetree import fragment, importer, reader

BOX = (ROOT / "docs/examples/box.dts").read_text()
SOC = """
    #address-cells = <1>; #size-cells = <1>;
    gpio: gpio@100 { reg = <0x100 4>; gpio-controller; #gpio-cells = <2>; };
    pwm: pwm@200 { reg = <0x200 4>; #pwm-cells = <3>; };
    i2c: i2c@300 { reg = <0x300 4>; #address-cells = <1>; #size-cells = <0>; };
"""


def source(*nodes):
    """A node that begins with & amends another."""
    parts = [node if node.startswith("&") else f"/ {{ {node} }};" for node in (SOC, *nodes)]
    return "\n".join(["/dts-v1/;", *parts, ""])


def compiled(text, *options):
    done = subprocess.run(
        ["dtc", "-q", "-O", "dtb", *options], input=text.encode(), capture_output=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def blob(structure, strings=b"p\0"):
    """Wraps a structure block in a header, without the checks that dtc would make."""
    structure += struct.pack(">I", 9)
    sizes = 56 + len(structure) + len(strings), 56, 56 + len(structure), 40
    header = struct.pack(">10I", 0xD00DFEED, *sizes, 17, 16, 0, len(strings), len(structure))
    return header + bytes(16) + structure + strings


def read(content):
    with tempfile.NamedTemporaryFile(suffix=".dtb") as file:
        file.write(content)
        file.flush()
        return reader.read(file.name)


def unpack(tree, directory):
    """As the kernel shows it."""
    for node in tree.nodes:
        place = Path(f"{directory}{node.path}")
        place.mkdir()
        for name, value in {"name": f"{node.kind}\0".encode(), **node.properties}.items():
            (place / name).write_bytes(value)
    return str(directory)


def limits(low, high=None):
    """In millivolts."""
    return (
        f"regulator-min-microvolt = <{round(low * 1000)}>;"
        f"regulator-max-microvolt = <{round((high or low) * 1000)}>;"
    )


def regulator(name, compatible, *more):
    body = f'compatible = "{compatible}"; regulator-name = "{name}"; {" ".join(more)}'
    return f"{name}: {name} {{ {body} }};"


def fixed(name, *more, millivolts=5000):
    return regulator(name, "regulator-fixed", limits(millivolts), *more)


def switch(name, line, *more):
    return fixed(name, f"gpio = <&gpio {line} 0>; enable-active-high;", *more)


def pwm(name, *more, channel=0):
    return regulator(
        name, "pwm-regulator", limits(800, 1200), f"pwms = <&pwm {channel} 1000 0>;", *more
    )


def select(name, *more):
    states = "gpios = <&gpio 9 0>; states = <1100000 0 1300000 1>;"
    return regulator(name, "regulator-gpio", states, *more)


def chip(name, compatible, *more, address=0x40):
    return f"&i2c {{ {regulator(name, compatible, f'reg = <{address}>;', *more)} }};"


class Imported:
    """Whatever else a test checks, the file must load and the fragment must compile."""

    def __init__(self, *nodes, take=("all",), text=None):
        self.source = text or source(*nodes)
        tree = read(compiled(self.source))
        self.result = importer.convert(tree, take)
        self.text = self.result.config
        self.tables = tomli.loads(self.text)
        self.rails, self.clocks = self.tables["rail"], self.tables.get("clock", {})
        self.board = loader.load_text(self.text).or_raise()
        self.left = {each.name: cause for each, cause in self.result.left.items()}
        self.fragment = fragment.write(tree, self.result.handover)
        self.after = read(compiled(self.source + self.fragment))

    def says(self, words):
        """In a comment, wherever its lines break."""
        return words in " ".join(x[2:] for x in self.text.splitlines() if x.startswith("# "))

    def node_after(self, path):
        return next(node for node in self.after.nodes if node.path == path)
