"""`vregctl import`: prints a configuration on stdout, and the effects of --take on stderr."""

import os
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

from vregd.cli import terminal
from vregd.cli.arguments import Usage
from vregd.devicetree import fragment, importer, reader
from vregd.devicetree.document import listed
from vregd.devicetree.regulators import Regulator
from vregd.errors import VregError
from vregd.text import printable, volts


def run(arguments: Namespace) -> int:
    source, target = arguments.source or reader.RUNNING, arguments.fragment
    if target is not None and not arguments.take:
        raise Usage("--fragment hands regulators over, so name them: --take NAME,... or all")
    tree = reader.read(source)
    result = importer.convert(tree, arguments.take or ())
    if target is not None:
        _save(target, fragment.write(tree, result.handover))
    if arguments.json:
        terminal.print_json(_as_json(result))
    else:
        sys.stdout.write(result.config)
        sys.stdout.flush()
        if arguments.take:
            _report(result, target)
    return 0


def _save(path: str, text: str) -> None:
    """Writes the fragment. It overwrites only an earlier fragment, never a board's source file."""
    try:
        if os.path.isfile(path) and os.path.getsize(path):
            with open(path, "rb") as file:
                if fragment.SIGNATURE.encode() not in file.read(1024):
                    cause = f"{printable(path)} exists, and is no earlier fragment"
                    raise VregError(f"{cause}; choose another name")
        with open(path, "w", encoding="ascii") as output:
            output.write(text)
    except OSError as error:
        cause = f"cannot write {printable(path)}: {error.strerror}"
        raise VregError(f"{cause}; check its path and mode") from None


def _losses(handover: fragment.Handover) -> list[dict[str, str]]:
    return [
        {"Rail": regulator.name, "Device": str(use.node), "Property": use.property}
        for regulator, use in handover.cut()
        if use.node.is_enabled
    ]


def _as_json(result: importer.Import) -> dict[str, object]:
    handover = result.handover
    return {
        "Config": result.config,
        "Taken": [each.name for each in handover.taken],
        "LeftToKernel": {each.name: cause for each, cause in result.left.items()},
        "LoseControl": _losses(handover),
        "KeptOn": [each.name for each in handover.kept_on],
        "LeastBootVoltages": {each.name: v for each, v in handover.boot_voltages.items()},
    }


def _tell(text: str, indent: int = 0) -> None:
    lines = textwrap.wrap(text, 79 - indent, break_long_words=False, break_on_hyphens=False)
    for line in lines or [""]:
        terminal.say(" " * indent + line, stream=sys.stderr)


def _names(regulators: Iterable[Regulator]) -> str:
    return listed((each.name for each in regulators), most=20)


def _report(result: importer.Import, target: str | None) -> None:
    handover = result.handover
    _tell(f"Took {len(handover.taken)} of {len(result.regulators)} regulators.")
    if result.left:
        _tell("A comment says why the kernel keeps each of the others.")
    if losses := _losses(handover):
        _tell("")
        _tell(
            "These devices lose control of their supply. Their drivers can no longer switch it or "
            "set its voltage:"
        )
    for rail, of_rail in groupby(losses, itemgetter("Rail")):
        _tell(rail, 2)
        for device, uses in groupby(of_rail, itemgetter("Device")):
            _tell(f"{device} ({listed((use['Property'] for use in uses), most=3)})", 4)

    consequences = [
        f"The bootloader must leave {regulator.name} at {volts(voltage)} or more, because nothing "
        "limits its clock until the daemon starts."
        for regulator, voltage in handover.boot_voltages.items()
    ]
    if handover.switched:
        consequences.append(
            f"The kernel will not turn on {_names(handover.switched)}. If the system needs one of "
            "them to boot, the bootloader must leave it on."
        )
    if handover.on_pwm:
        consequences.append(
            f"The kernel may stop the PWM of {_names(handover.on_pwm)} as unused, before the "
            "daemon starts. Boot with clk_ignore_unused until you have measured that it does not. "
            "Nor will the kernel start a PWM that the bootloader has left stopped."
        )
    if handover.kept_on:
        consequences.append(f"The kernel must keep {_names(handover.kept_on)} on at all times.")
    if target is not None:
        consequences.append(f"Include {target} at the end of the board's .dts, and boot with that.")
    elif handover.taken:
        consequences.append(
            "The kernel must let go of these regulators. --fragment FILE.dtsi writes that change."
        )
    for paragraph in consequences:
        _tell("")
        _tell(paragraph)
