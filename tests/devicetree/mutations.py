"""Seeded damage to device trees, and writers for trees that dtc would refuse to compile."""

import os
import struct

from tests.devicetree import trees
from tests.devicetree.trees import chip, fixed, limits, pwm, regulator, select, switch
from vregd.devicetree.nodes import Node

#: A board with the bindings that docs/examples/box.dts does not use.
OTHER_BINDINGS = trees.source(
    fixed("input"),
    switch("usb1", 1, "vin-supply = <&input>; off-on-delay-us = <100>;"),
    switch("usb2", 1, 'pinctrl-names = "default"; pinctrl-0 = <&pin>;'),
    fixed("card", "gpio = <&banked 1 2 0>; gpio-open-drain; vin-supply = <&usb1>;"),
    select("signal", "gpios-states = <1>; enable-gpios = <&gpio 3 0x16>; enable-at-boot;"),
    pwm("logic", "regulator-coupled-with = <&core>; regulator-coupled-max-spread = <300000>;"),
    regulator(
        "core",
        "pwm-regulator",
        limits(800, 1200),
        "pwms = <&pwm 1 1000 1>; voltage-table = <800000 0 1000000 50 1200000 100>;",
        "regulator-coupled-with = <&logic>; regulator-coupled-max-spread = <300000>;",
        "regulator-max-step-microvolt = <50000>;",
        "regulator-state-mem { regulator-on-in-suspend; regulator-suspend-microvolt = <900000>; };",
    ),
    chip("big", "silergy,sy8106a", limits(1000, 1300), "silergy,fixed-microvolt = <1200000>;",
         address=0x65),
    chip("npu", "ti,tps62870", limits(700, 1000), "regulator-settling-time-us = <40>;"),
    '&i2c { buck@42 { compatible = "ti,tps62864"; reg = <0x42>;'
    f'regulators {{ SW {{ regulator-name = "dsp"; {limits(700, 1000)} }}; }}; }}; }};',
    """
    banked: pinctrl@400 {
        compatible = "allwinner,sun50i-h6-pinctrl"; gpio-controller; #gpio-cells = <3>;
        pinctrl-names = "sleep"; vcc-pb-supply = <&usb2>;
        bias: bias { bias-pull-up; };
        pin: pin { rockchip,pins = <0 1 0 &bias>; };
        hog { gpio-hog; gpios = <1 3 0>; };
    };
    pmic {
        compatible = "qcom,pm8150-rpmh-regulators"; vdd-l1-l8-supply = <&input>;
        ldo1 { regulator-min-microvolt = <880000>; };
    };
    mmc { vmmc-supply = <&card>; vqmmc-supply = <&signal>; sd-uhs-sdr50; };
    points: points {
        slow { opp-hz = /bits/ 64 <400000000>; opp-microvolt = <1000000 950000 1300000>; };
        fast { opp-hz = /bits/ 64 <1800000000>; opp-microvolt = <1400000>; };
    };
    little: little { opp { opp-hz = /bits/ 64 <600000000>; opp-microvolt = <900000>; }; };
    cpus {
        cpu@0 { reg = <0>; cpu-supply = <&big>; operating-points-v2 = <&points>; };
        cpu@1 { reg = <1>; cpu-supply = <&core>; operating-points-v2 = <&little>; };
    };
    bus {
        #address-cells = <2>; #size-cells = <1>; ranges = <0 0 0x1000 0x100>;
        npu@10 { reg = <0 0x10 4>; npu-supply = <&npu>; operating-points = <200000 800000>; };
    };
    """,
)  # fmt: skip

NUMBERS = (0, 1, 2, 3, 4, 31, 32, 100, 0x40, 0x80, 1000, 900_000, 3_300_000, 2**31, 2**32 - 1)
#: Properties that the import reads, but that neither sample board has.
PROPERTIES = (
    *("status", "linux,phandle", "mask", "gpio-map", "pwm-map", "required-opps", "vsel-gpios"),
    *("pwm-dutycycle-unit", "regulator-compatible", "regulator-type", "output-high"),
    *("regulator-microvolt-offset", "regulator-suspend-min-microvolt", "#io-channel-cells"),
    *("regulator-enable-ramp-delay", "regulator-settling-time-down-us", "ctrl-supply"),
    *("microchip,spi-present-mask", "pinctrl-1", "vref-supply"),
)
#: Each of these needs care in TOML, a .dtsi, a D-Bus path, a terminal or a file system.
HOSTILE = (
    *("", " ", ".", "..", "-", "/", "a/b", "all", "sleep", "a,b", "a.b", "a b", "@", "@1", "_2"),
    *('"', "'", "\\", "#", "[x]", "a = 1", "*/", "/*", "//", "};", "&{/}", "{0}", "%s", "\\1"),
    *("a\nb", "\r", "\t", "\x1b[2J", "\x7f", "\x85", "\u202e", "\u2028", "é", "😀", "\udcff"),
    *("x" * 64, "x" * 255, "x" * 256, "é" * 200, "0", "true", "name", "phandle", "cpus"),
    *("regulators", "regulator-state-mem", "regulator-dummy", "aliases", "__overlay__"),
)


def cells(*numbers):
    return struct.pack(f">{len(numbers)}I", *numbers)


def damage_bytes(chance, blob):
    """Overwrites bytes or words, or inserts, deletes or copies a stretch. Favours the header."""
    blob = bytearray(blob)
    for _ in range(chance.choice((1, 1, 2, 5))):
        at = chance.randrange(40 if chance.random() < 0.2 else len(blob))
        word, other = at - at % 4, chance.randrange(len(blob))
        match chance.randrange(6):
            case 0 | 1:
                blob[at] = chance.choice((0, 1, 3, 34, 255, chance.randrange(256)))
            case 2 | 3:
                blob[word : word + 4] = cells(chance.choice((*NUMBERS, 9, len(blob), 2**32 - 12)))
            case 4:
                blob[word : word + 16] = blob[other - other % 4 :][:16]
            case 5:
                blob[at : at + chance.randrange(9)] = chance.randbytes(chance.randrange(9))
    return bytes(blob)


class Mutant:
    """A copy of a tree. Each public method makes one random change to it."""

    def __init__(self, chance, tree):
        self.chance = chance
        self.root = self._copy(tree.root, None)
        self.known = [each for node in tree.nodes for each in node.properties.items()]

    def _copy(self, node, parent):
        copy = Node(node.name, parent)
        copy.properties = dict(node.properties)
        copy.children = {name: self._copy(child, copy) for name, child in node.children.items()}
        return copy

    def _node(self):
        """Favours regulators, because the import reads most of their properties."""
        nodes = list(self.root.walk())
        regulators = [node for node in nodes if "regulator-name" in node]
        return self.chance.choice(self.chance.choice((nodes, regulators or nodes)))

    def _property(self):
        every = [(node, name) for node in self.root.walk() for name in node.properties]
        return self.chance.choice(every)

    def _phandle(self, node):
        return node.properties.setdefault("phandle", cells(self.chance.randrange(1000, 2**20)))

    def _value(self):
        chance = self.chance
        return chance.choice(
            (
                b"",
                chance.randbytes(chance.randrange(1, 14)),
                cells(chance.choice(NUMBERS)),
                cells(*chance.choices(NUMBERS, k=chance.choice((2, 3, 4, 6, 600)))),
                os.fsencode(chance.choice((*HOSTILE, "okay", "default", "voltage"))) + b"\0",
                chance.choice(self.known)[1],
            )
        )

    def wrong_type(self):
        node, name = self._property()
        node.properties[name] = self._value()

    def wrong_length(self):
        node, name = self._property()
        value = node.properties[name]
        wrong = value[:-1], value[:-4], value[4:], value + b"\0", value + cells(1), value * 2
        node.properties[name] = self.chance.choice(wrong)

    def extreme_number(self):
        node, name = self._property()
        value = node.properties[name]
        at = 4 * self.chance.randrange(len(value) // 4 or 1)
        near = (int.from_bytes(value[at : at + 4]) + self.chance.choice((-1, 1))) % 2**32
        number = self.chance.choice((near, *self.chance.sample(NUMBERS, 3)))
        node.properties[name] = value[:at] + cells(number) + value[at + 4 :]

    def missing_property(self):
        node, name = self._property()
        del node.properties[name]

    def extra_property(self):
        name, value = self.chance.choice(self.known)
        if self.chance.random() < 0.4:
            name, value = self.chance.choice(PROPERTIES), self._value()
        self._node().properties[name] = value

    def _references(self):
        words = "supply", "gpio", "gpios", "pwms", "-v2", "-with", "pinctrl-0"
        return [
            (n, name) for n in self.root.walk() for name in n.properties if name.endswith(words)
        ]

    def wrong_phandle(self):
        """Points a reference at nothing, at its own node, or at any other node."""
        node, name = self.chance.choice(self._references())
        wrong = cells(0), cells(999), self._phandle(node), self._phandle(self._node())
        node.properties[name] = self.chance.choice(wrong) + node.properties[name][4:]

    def circular_phandles(self):
        ring = [self._node() for _ in range(self.chance.randint(1, 4))]
        _, other = self.chance.choice(self._references())
        name = self.chance.choice(("vin-supply", "vcc3-supply", "regulator-coupled-with", other))
        for node, following in zip(ring, [*ring[1:], ring[0]], strict=True):
            node.properties[name] = self._phandle(following)
            if name == "regulator-coupled-with":
                node.properties["regulator-coupled-max-spread"] = cells(self.chance.choice(NUMBERS))

    def hostile_string(self):
        name = self.chance.choice(("regulator-name", "gpio-line-names", "model", "pinctrl-names"))
        nodes = [node for node in self.root.walk() if name in node] or [self.root]
        value = os.fsencode(self.chance.choice(HOSTILE)) + b"\0"
        for node in self.chance.choices(nodes, k=2):  # two nodes, so that names collide
            node.properties[name] = self.chance.choice((value, b"\0\0" + value))

    def hostile_node_name(self):
        if (node := self._node()).parent:
            del node.parent.children[node.name]
            node.name = self.chance.choice(HOSTILE) + self.chance.choice(("", "", "@1"))
            node.parent.children[node.name] = node

    def hostile_property_name(self):
        node, name = self.chance.choice((self._property(), self.chance.choice(self._references())))
        suffix = name[name.rfind("-") :] if "-" in name else ""
        node.properties[self.chance.choice(HOSTILE) + suffix] = node.properties.pop(name)

    def misplaced_node(self):
        """Copies a node to another parent. Only one of the two keeps the phandles."""
        node, parent = self._node(), self._node()
        if node.parent:
            copy = self._copy(node, parent)
            for each in self.chance.choice((node, copy)).walk():
                each.properties.pop("phandle", None)
            copy.name += "2" * (copy.name in parent.children)
            parent.children[copy.name] = copy


def as_blob(root):
    strings, offsets = bytearray(), {}

    def padded(raw):
        return raw + bytes(-len(raw) % 4)

    def tokens(node):
        yield cells(1) + padded(os.fsencode(node.name) + b"\0")
        for name, value in node.properties.items():
            if name not in offsets:
                offsets[name] = len(strings)
                strings.extend(os.fsencode(name) + b"\0")
            yield cells(3, len(value), offsets[name]) + padded(value)
        for child in node.children.values():
            yield from tokens(child)
        yield cells(2)

    structure = b"".join(tokens(root))
    return trees.blob(structure, bytes(strings))


def as_directory(node, path):
    """Leaves out the names that a file system cannot hold."""

    def can_create(name):
        fits = "/" not in name and len(os.fsencode(name)) <= 255
        return fits and not os.path.lexists(f"{path}/{name}")

    os.mkdir(path)
    for name, value in node.properties.items():
        if can_create(name):
            with open(f"{path}/{name}", "wb") as file:
                file.write(value)
    for name, child in node.children.items():
        if can_create(name):
            as_directory(child, f"{path}/{name}")
