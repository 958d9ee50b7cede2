"""Write the files that follow from the code: the JSON Schema and the manual pages."""

import argparse
import json
from pathlib import Path

from vregd import __version__, main, names
from vregd.cli import arguments
from vregd.config import keys, schema

ROOT = Path(__file__).parents[1]
DOCS = "/usr/share/doc/vregd"

TABLES = [
    (
        "A line",
        "Its name, or a table of name (or chip and line), active_low and bias. An enable line\n"
        "also has drive: open-drain, which is the default, or push-pull.",
    ),
    ("A PWM channel", "chip, which is a device's name or path, channel, period and inverted."),
    ("A sensor", "hwmon and channel, and optionally scale and update_interval."),
    ("A divider", "top and bottom."),
    ("A coupling", "with, and either max_spread or one or both of min_offset and max_offset."),
]


def roff(text):
    return "\n".join(r"\&" + line.replace("-", r"\-") for line in text.splitlines())


def items(pairs):
    return "\n".join(f".TP\n.B {roff(term)}\n{roff(meaning)}" for term, meaning in pairs)


def verbatim(text):
    return f".nf\n{roff(text)}\n.fi"


def options(parser):
    return items(
        (
            " ".join(filter(None, [", ".join(action.option_strings), _operand(action)])),
            action.help % vars(action),
        )
        for action in parser._actions
        if action.help and action.default != argparse.SUPPRESS
    )


def _operand(action):
    return None if action.nargs == 0 else action.metavar or action.dest.upper()


def synopsis(parser):
    usage = " ".join(parser.format_usage().split()[1:])
    return usage.replace(" [-h]", "").replace(" [--bus BUS] [--json]", "")


def page(name, section, summary, **sections):
    pages = {"vregctl": 1, "vregd.toml": 5, "vregd": 8}
    others = ", ".join(f"{other}({n})" for other, n in pages.items() if other != name)
    sections["see_also"] = roff(f"{others}, and the manual in {DOCS}.")
    head = f'.TH {name.upper()} {section} "" "vregd {__version__}"\n.ad l\n.nh\n'
    head += f".SH NAME\n{name} \\- {summary}\n"
    return head + "".join(
        f".SH {title.upper().replace('_', ' ')}\n{body}\n" for title, body in sections.items()
    )


def vregctl_page():
    top = arguments.parser()
    commands = []
    for parser in top._subparsers._group_actions[0].choices.values():
        parts = [f".SS {roff(synopsis(parser))}", roff(parser.description), options(parser)]
        commands += [*filter(None, parts), ".PP", roff("E" + " ".join(parser.epilog.split())[1:])]
    return page(
        "vregctl",
        1,
        "inspect and control a board's voltage regulators",
        synopsis=roff("vregctl [--bus BUS] [--json] COMMAND [ARGUMENTS]"),
        description=roff(
            "The operator's command for vregd(8). With no command it shows the status."
        ),
        options=options(top),
        commands="\n".join(commands),
        exit_status=roff(arguments.EXAMPLES.rpartition("exit status: ")[2]),
        environment=items(
            [("VREGD_BUS", "The default for --bus."), ("NO_COLOR", "If set, there is no colour.")]
        ),
    )


def vregd_page():
    parser = main.parser()
    return page(
        "vregd",
        8,
        "voltage regulator daemon",
        synopsis=roff(synopsis(parser)),
        description=roff(
            "vregd drives a board's regulators over I2C, PWM and GPIO, and serves them on D-Bus\n"
            f"as {names.BUS_NAME}. It runs in the foreground and logs to standard error, or under\n"
            "systemd to the journal."
        ),
        options=options(parser),
        signals=items(
            [
                ("SIGHUP", "Reload the configuration."),
                ("SIGTERM, SIGINT", "Finish the calls under way, and exit."),
            ]
        ),
        files=items(
            [
                (names.DEFAULT_CONFIG, "The board."),
                ("/run/vregd", "What one daemon leaves for the next. It must not outlive a boot."),
            ]
        ),
        exit_status=roff("0 stopped by a signal, 1 could not start, 2 usage"),
        examples=verbatim(main.EXAMPLES.partition("\n")[2]),
    )


def config_page():
    example = (ROOT / "config/cortina-ca8289.toml").read_text()

    def listed(table):
        return items((name, f"{key.meaning}.") for name, key in table.items())

    return page(
        "vregd.toml",
        5,
        "a board's voltage regulators",
        synopsis=verbatim(f"{names.DEFAULT_CONFIG}\n{names.DEFAULT_CONFIG}.d/*.toml"),
        description=roff(
            "The file has a [bus.NAME] table for each I2C adapter, a [rail.NAME] table for each\n"
            "regulator, a [clock.NAME] table for each clock that a rail must carry, and a\n"
            "[profile.NAME] table for each set of requests that are made as one.\n"
            'Quantities are strings with a unit, such as "1.1 V". Drop-ins are read in order,\n'
            "and later keys win. vregctl check finds the mistakes. configuration.md in the manual\n"
            "has each key's values and default, and lists the checks."
        ),
        top_level_keys=listed(keys.TOP_KEYS),
        bus_keys=listed(keys.BUS_KEYS),
        rail_keys=listed(keys.RAIL_KEYS),
        clock_keys=listed(keys.CLOCK_KEYS),
        tables_as_values=items(TABLES),
        profiles=roff(
            'A profile gives each of its rails a voltage, "on", "off", or a table of voltage,\n'
            "enabled, regulation_mode and eco_mode."
        ),
        example=verbatim(example[example.index("[bus") :]),
    )


def files():
    return {
        "config/vregd.schema.json": json.dumps(schema.json_schema(), indent=1) + "\n",
        "docs/man/vregctl.1": vregctl_page(),
        "docs/man/vregd.8": vregd_page(),
        "docs/man/vregd.toml.5": config_page(),
    }


if __name__ == "__main__":
    for path, text in files().items():
        (ROOT / path).write_text(text)
