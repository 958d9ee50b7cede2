"""Defines and parses the command line."""

import argparse
import itertools
import os
import re
from typing import Any, NoReturn

from vregd import __version__, names
from vregd.errors import VregError
from vregd.text import quoted, suggest

EXAMPLES = """\
examples:
  vregctl demo                            tour a simulated board
  vregctl import > board.toml             convert the device tree
  vregctl check board.toml                find the mistakes in a configuration
  vregctl status                          show all rails
  vregctl set core 1.05V                  ramp a rail to a voltage
  vregctl set core 1GHz                   ramp it to the voltage for 1 GHz
  vregctl hold core --min 1.1V -- stress  keep 1.1 V or more while stress runs
  vregctl trace power-up.svg              save a timing diagram

exit status: 0 success, 1 refused or failed, 2 usage error, 3 no daemon
"""


class Usage(VregError):
    """The command line is invalid."""

    def __init__(self, message: str, synopsis: str = "") -> None:
        super().__init__(message)
        self.synopsis = synopsis


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        raise Usage(message, self.format_usage())

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        """Suggests the closest choice, where argparse would list all choices."""
        is_command = action.dest == "command"
        if action.choices is not None and value not in action.choices:
            advice = suggest(value, COMMANDS if is_command else action.choices, most=len(COMMANDS))
            self.error(f"invalid choice of {action.dest}: {quoted(value)}; {advice}")


class Frequency(int):
    """A frequency in hertz that was given in place of a voltage."""


def _quantity(kind: str) -> Any:
    def read(text: str) -> float:
        from vregd.config import problems, quantity

        try:
            return quantity.parse(text, getattr(quantity, kind))
        except problems.Mistake as mistake:
            raise argparse.ArgumentTypeError(str(mistake)) from None

    return read


def _level(text: str) -> int:
    if "hz" in text.lower():
        return Frequency(round(_quantity("CLOCK_RATE")(text)))
    return int(_quantity("VOLTAGE")(text))


def _argument(*flags: str, **settings: Any) -> tuple[tuple[str, ...], dict[str, Any]]:
    return flags, settings


def _word(name: str, *words: str) -> tuple[tuple[str, ...], dict[str, Any]]:
    return _argument(name, type=str.lower, choices=words)


def _flag(name: str, meaning: str) -> tuple[tuple[str, ...], dict[str, Any]]:
    return _argument(name, action="store_true", help=meaning)


TIME = _quantity("DURATION")
CLOCK = _argument(
    "--clock", metavar="CLOCK", help="the clock that a frequency refers to, if the rail has several"
)
RAIL = _argument("rail", metavar="RAIL")
ANY_RAIL = _argument("rail", metavar="RAIL", nargs="?", help="show only this rail")

#: For each command: its summary, example arguments, and the definitions of its arguments.
COMMANDS = {
    "status": (
        "show a table of all rails, or the details of one rail",
        "core",
        [
            ANY_RAIL,
            _flag("--check", "exit with status 1 if a rail is in fault, latched or unavailable"),
        ],
    ),
    "tree": ("draw the power tree: which rail supplies which", "", []),
    "set": (
        "ramp a rail to a voltage, or to the voltage for a frequency",
        "core 1.05V",
        [
            RAIL,
            _argument(
                "voltage",
                metavar="LEVEL",
                type=_level,
                help="a voltage such as 1.05V or 1050mV, or a frequency such as 1.2GHz; a "
                "frequency selects the voltage of the slowest operating point that is "
                "at least that fast",
            ),
            CLOCK,
            _flag("--dry-run", "show the steps of the ramp, and change nothing"),
        ],
    ),
    "enable": ("turn a rail on, after turning on the rails that it needs", "tuner", [RAIL]),
    "disable": (
        "turn a rail off",
        "tuner",
        [
            RAIL,
            _argument(
                "--with-dependants",
                "--with-dependents",
                action="store_true",
                help="first turn off all the rails that depend on this rail",
            ),
        ],
    ),
    "mode": (
        "regulate by a written code (internal) or the resistor divider (external)",
        "core external",
        [RAIL, _word("mode", "internal", "external")],
    ),
    "fault-response": (
        "choose whether a rail retries or latches off after a fault",
        "tuner latchoff",
        [RAIL, _word("response", *names.FAULT_RESPONSES)],
    ),
    "eco": (
        "turn a rail's light-load (eco) mode on or off",
        "gpu on",
        [RAIL, _word("switch", "on", "off")],
    ),
    "clear": ("clear a rail's fault, and restart the rail if it is latched off", "tuner", [RAIL]),
    "profile": (
        "apply a profile (a named set of rail settings), or list the profiles",
        "standby",
        [
            _argument("name", metavar="PROFILE", nargs="?"),
            _flag(
                "--dry-run",
                "show the changes in order, or why the profile would be refused, and change "
                "nothing",
            ),
        ],
    ),
    "hold": (
        "keep a rail on and within a voltage range while a command runs",
        "core --min 1.1V -- stress --cpu 4",
        [
            RAIL,
            _argument(
                "--min",
                metavar="LEVEL",
                type=_level,
                default=0,
                help="the lowest voltage to allow, or a frequency that the rail's clock must "
                "be able to reach",
            ),
            _argument(
                "--max",
                metavar="LEVEL",
                type=_level,
                default=0,
                help="the highest voltage to allow, or a frequency that the rail's clock "
                "must not exceed",
            ),
            CLOCK,
            _argument(
                "--reason",
                metavar="TEXT",
                help="why you hold the rail, for other users to see; default: the command",
            ),
            _argument(
                "words",
                metavar="-- COMMAND",
                nargs="*",
                help="the command to run; vregctl exits with the command's status, or with 1 "
                "if the command succeeded but the rail was not kept up the whole time",
            ),
        ],
    ),
    "monitor": (
        "print events, state changes and voltage changes as they happen",
        "core",
        [ANY_RAIL, _flag("--properties", "show every change of every property")],
    ),
    "events": (
        "list recent events",
        "tuner",
        [
            ANY_RAIL,
            _argument(
                "--after",
                metavar="SERIAL",
                type=int,
                default=0,
                help="list only the events after the one with this serial number",
            ),
        ],
    ),
    "trace": (
        "save recent history as a timing diagram",
        "power-up.svg --last 2s",
        [
            _argument(
                "file",
                metavar="FILE",
                nargs="?",
                help="the .svg or .vcd file to write; default: standard output",
            ),
            _argument("-o", "--output", metavar="FILE", help="another way to give FILE"),
            _argument(
                "--format",
                type=str.lower,
                choices=("svg", "vcd"),
                help="the file format; default: taken from FILE's extension",
            ),
            _argument(
                "--rail",
                metavar="RAIL",
                action="append",
                help="include only this rail; repeat the option for more rails",
            ),
            _argument(
                "--last",
                metavar="TIME",
                type=TIME,
                help="include only the last TIME (such as 2s) of the history, counted back "
                "from the most recent change",
            ),
            _argument(
                "--title",
                metavar="TEXT",
                help="the title of an SVG diagram; default: its rails and time span",
            ),
        ],
    ),
    "reload": ("make the daemon reread its configuration and apply the changes", "", []),
    "import": (
        "convert a device tree to a configuration; needs no daemon",
        "board.dtb --take vdd_cpu --fragment vregd.dtsi > vregd.toml",
        [
            _argument(
                "source",
                metavar="TREE",
                nargs="?",
                help="a .dtb file or a device-tree directory; default: /proc/device-tree",
            ),
            _argument(
                "--take",
                metavar="NAME,...",
                action="append",
                help="the regulators that vregd should drive in place of the kernel, or "
                '"all" for every one that it can drive; the kernel keeps the others',
            ),
            _argument(
                "--fragment",
                metavar="FILE.dtsi",
                help="also write a device-tree fragment that makes the kernel release the "
                "regulators named by --take",
            ),
        ],
    ),
    "check": (
        "check a configuration for mistakes; needs no daemon",
        "board.toml --probe",
        [
            _argument(
                "file",
                metavar="FILE",
                nargs="?",
                default=names.DEFAULT_CONFIG,
                help="the configuration file; default: %(default)s",
            ),
            _flag(
                "--probe",
                "also check that this machine has the I2C adapters, GPIO lines and sensors "
                "that the file names",
            ),
        ],
    ),
    "inject": (
        "inject a fault into a simulated rail",
        "tuner short-circuit --for 50ms",
        [
            RAIL,
            _argument(
                "fault",
                metavar="FAULT",
                nargs="?",
                help="the fault, such as short-circuit, brown-out or nack; leave it out to "
                "list all faults",
            ),
            _argument(
                "settings",
                metavar="KEY=VALUE",
                nargs="*",
                help="the fault's arguments, such as count=2 or voltage=0.9V",
            ),
            _argument(
                "--for",
                dest="duration",
                metavar="TIME",
                type=TIME,
                help="remove the fault after this time, such as 50ms",
            ),
            _flag("--remove", "remove a fault that was injected earlier"),
        ],
    ),
    "system": (
        "tell the daemon of a suspend, resume or shutdown; for init scripts",
        "suspend",
        [_word("phase", "suspend", "resume", "shutdown")],
    ),
    "demo": (
        "show a tour of a simulated set-top box; needs no daemon",
        "--keep",
        [
            _flag(
                "--keep",
                "keep the simulation running after the tour, and print how to connect to it",
            ),
            _argument(
                "--config",
                metavar="FILE",
                help="simulate the board in FILE instead of the set-top box; skips the tour and "
                "implies --keep",
            ),
            _argument("--trace", metavar="FILE", help="save a timing diagram of the tour"),
        ],
    ),
}


def parser(only: str | None = None) -> Parser:
    """Builds the parser. With `only`, it has just that command, which saves milliseconds."""

    def add_common(to: argparse.ArgumentParser, **default: Any) -> None:
        to.add_argument(
            "--bus",
            help="the bus that the daemon is on: system, session or a D-Bus address; "
            "default: $VREGD_BUS, or else system",
            **default,
        )
        to.add_argument(
            "--json", action="store_true", help="print results and errors as JSON", **default
        )

    top = Parser(
        prog="vregctl",
        description="Inspect and control a board's voltage regulators.",
        epilog=EXAMPLES,
    )
    add_common(top)
    top.add_argument("--version", action="version", version=f"vregctl {__version__}")
    top.set_defaults(bus=os.environ.get("VREGD_BUS") or "system", command="status", rail=None)
    commands = top.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, (summary, example, arguments) in COMMANDS.items():
        if only in (None, name):
            epilog = f"example:\n  vregctl {name} {example}".rstrip()
            description = f"{summary[0].upper()}{summary[1:]}."
            command = commands.add_parser(
                name, help=summary, description=description, epilog=epilog
            )
            add_common(command, default=argparse.SUPPRESS)
            for flags, settings in arguments:
                command.add_argument(*flags, **settings)
    return top


#: Matches a number and its unit that the shell has split into two words, as in `1.05 V`. A rail may
#: be named "a", so units other than volts and hertz are joined only in a KEY=VALUE setting.
_SPLIT = re.compile(r"[0-9.,]+ (m?v|[kmg]?hz)|[a-z_]+=[0-9.,]+ (m?[va]|°?c|[mu]?s)", re.IGNORECASE)


def _join_units(words: list[str]) -> list[str]:
    joined: list[str] = []
    for word in words:
        if joined and _SPLIT.fullmatch(f"{joined[-1]} {word}"):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def _command(words: list[str]) -> str | None:
    """Finds the command's name, or returns None if --help comes first.

    "system" is both a command and a value of --bus, so the word after --bus is skipped.
    """
    for before, word in itertools.pairwise(["", *words]):
        if word in ("-h", "--help"):
            break
        if word in COMMANDS and before not in ("--b", "--bu", "--bus"):
            return word
    return None


def parse(words: list[str]) -> argparse.Namespace:
    only = _command(words)
    tail: list[str] = []
    if only == "hold" and "--" in words:
        words, tail = words[: words.index("--")], words[words.index("--") + 1 :]
    arguments, rest = parser(only).parse_known_args(_join_units(words))
    if only == "inject" and arguments.fault is None and rest and rest[0][:1] != "-":
        # Argparse misses the fault if an option comes between the rail and the fault.
        arguments.fault = rest.pop(0)
    if only == "inject" and not any(word[:1] == "-" for word in rest):
        arguments.settings, rest = [*arguments.settings, *rest], []
    if rest and rest[0].startswith("--") and only != "hold":
        flags = [f for flags, _ in COMMANDS[only or "status"][2] for f in flags if f[:2] == "--"]
        advice = suggest(rest[0], [*flags, "--bus", "--json", "--help"])
        raise Usage(f"there is no option {quoted(rest[0])}; {advice}")
    if rest:
        hint = "; put -- before the command" if only == "hold" else ""
        raise Usage(f"too many arguments: {' '.join(rest)}{hint}")
    arguments.command = arguments.command or "status"
    if getattr(arguments, "clock", None) is not None and not any(
        isinstance(value, Frequency) for value in vars(arguments).values()
    ):
        raise Usage("--clock goes with a frequency, such as 1.2GHz; leave it out for a voltage")
    if arguments.command == "profile" and arguments.dry_run and arguments.name is None:
        raise Usage("--dry-run needs a profile; vregctl profile lists them")
    if only == "inject" and arguments.fault is None and (arguments.remove or arguments.duration):
        raise Usage("name the fault, as in: vregctl inject core short-circuit --remove")
    if arguments.command == "hold":
        arguments.words += tail
        if not arguments.words:
            raise Usage(
                "hold needs a command to run, as in: vregctl hold core --min 1.1V -- sleep 60"
            )
    return arguments
