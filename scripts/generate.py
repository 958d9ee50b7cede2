"""Generate the JSON Schema and the manual pages from the code."""

import argparse
import json
from pathlib import Path

from vregd import __version__, main, names
from vregd.chips import PARTS, kernel
from vregd.cli import arguments
from vregd.config import controls, keys, schema, watched
from vregd.config.values import alternatives
from vregd.text import volts

ROOT = Path(__file__).parents[1]
DOCS = "/usr/share/doc/vregd"
ASCII_UNITS = str.maketrans({"µ": "u", "°": "", "Ω": "ohm"})

#: The subheadings of the rail keys, each under the first key of its group.
RAIL_GROUPS = {
    "chip": "The part",
    "pwm": "PWM, select lines and kernel rails",
    "external_voltage": "Voltages",
    "on_shutdown": "Switching and pins",
    "supply": "Supply and order",
    "soft_start": "Timing",
    "fault_response": "Fault response",
    "eco_mode": "Chip options",
    "voltage_sensor": "Sensors",
    "coupled": "Coupling and access",
}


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
            [
                ("VREGD_BUS", "The default for --bus."),
                ("NO_COLOR", "If set, the output has no colour."),
            ]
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
                ("SIGTERM, SIGINT", "Finish the calls in progress, and exit."),
            ]
        ),
        files=items(
            [
                (names.DEFAULT_CONFIG, "The board's configuration. See vregd.toml(5)."),
                (
                    "/run/vregd",
                    "State that survives a restart of the daemon. It must not survive a reboot.",
                ),
            ]
        ),
        exit_status=roff("0 stopped by a signal, 1 could not start, 2 usage"),
        examples=verbatim(main.EXAMPLES.partition("\n")[2]),
    )


def lines(*texts):
    """One line for each text that is not empty. Units are in ASCII, for a serial console."""
    return "\n.br\n".join(roff(text.translate(ASCII_UNITS)) for text in texts if text)


def key_entry(name, key, described):
    """A key's entry, with entries for the keys of its table nested in it.

    `described` holds the nested keys that earlier entries have described, to avoid repeating them.
    """
    text = f".TP\n.B {roff(name)}\n" + lines(
        f"{key.meaning}.",
        f"Values: {key.type.allowed}",
        key.required and f"Required: {key.required}",
        key.default and f"Default: {key.default}",
    )
    nested, repeated = [], {}
    for inner, field in key.type.fields.items():
        entry = key_entry(inner, field, described)
        if (first := described.setdefault(entry, name)) == name:
            nested.append(entry)
        else:
            repeated.setdefault(first, []).append(inner)
    for first, inners in repeated.items():
        nested.append(items([(", ".join(inners), f"As in {first}.")]))
    return "\n".join([text, ".RS", *nested, ".RE"]) if nested else text


def key_entries(table, groups=()):
    described, entries = {}, []
    for name, key in table.items():
        entries += [f".SS {groups[name]}"] if name in groups else []
        entries.append(key_entry(name, key, described))
    return "\n".join(entries)


def part_facts(part):
    """The values and the optional keys that depend on the part."""
    if part is kernel.PART:
        return (
            f"Takes only these keys: {', '.join(k for k in keys.RAIL_KEYS if k in watched.KEYS)}",
        )
    facts, ranges = [], {}
    choices = part.controls or ({(None, None): part.control} if part.control else {})
    for (variant, _), control in choices.items():
        span = f"{volts(control.grid.lowest)} to {volts(control.grid.highest)}"
        ranges.setdefault(span, {})[f'variant "{variant}"' if variant else ""] = None
    for span, variants in ranges.items():
        named = ", ".join(filter(None, variants)).replace(", variant", ",")
        facts.append(f"{named}: {span}" if named else f"Adjustable from {span}")
    if addresses := sorted({a for control in choices.values() for a in control.addresses}):
        facts.append(f"address: {controls.address_ranges(addresses)}")
    if banks := sorted({str(bank) for _, bank in choices if bank is not None}):
        facts.append(f"bank: {alternatives(banks)}")
    if controls.has_divider(part):
        facts.append("Has a divider mode")
    responses = dict.fromkeys((*part.options.get("fault_response", ["hiccup"]), "latchoff"))
    facts.append("fault_response: " + alternatives(f'"{each}"' for each in responses))
    optional = {*part.components, *part.options} - {"fault_response"}
    optional |= {"software_enable"} if part.has_enable_bit else set()
    optional |= {"feedback"} if part.reference else set()
    return (*facts, f"Takes: {', '.join(key for key in keys.RAIL_KEYS if key in optional)}")


def part_entries():
    alike = {}
    for name, part in PARTS.items():
        alike.setdefault(part_facts(part), []).append(name)
    return "\n".join(
        f".TP\n.B {roff(', '.join(parts))}\n{lines(*facts)}" for facts, parts in alike.items()
    )


def paragraphs(*texts):
    return "\n.PP\n".join(map(roff, texts))


def config_page():
    example = (ROOT / "config/cortina-ca8289.toml").read_text()
    return page(
        "vregd.toml",
        5,
        "a board's voltage regulators",
        synopsis=verbatim(f"{names.DEFAULT_CONFIG}\n{names.DEFAULT_CONFIG}.d/*.toml"),
        description=paragraphs(
            "The file has a [bus.NAME] table for each I2C adapter, a [rail.NAME] table for each\n"
            "regulator, a [clock.NAME] table for each clock that depends on a rail's voltage, and\n"
            "a [profile.NAME] table for each set of requests that are applied together. A NAME\n"
            f"has at most {keys.LONGEST_NAME} bytes, and needs quotes if it contains a dot.\n"
            "Drop-ins are read in name order, and the later file wins.",
            'A quantity is a string with a unit, such as "1.1 V", "20 mV", "2.5 A", "200 us",\n'
            '"50 mV/ms", "4.7k", "10 nF", "500 kHz", "95 C" or "4 %". A table that is a value\n'
            'goes on one line: feedback = { top = "10k", bottom = "26.7k" }.',
            "A rail is adjustable if I2C, a PWM or select lines set its voltage. Its grid is the\n"
            "list of voltages that it can be set to. In divider mode, the feedback divider sets\n"
            "the voltage instead. A rail has a switch if it has enable_gpio or software_enable.\n"
            "A rail that is latched off stays off until vregctl clear. Only a rail that has a\n"
            "switch and is not always_on can be turned off or latched off by the daemon.",
            "Run vregctl check after each edit. It reports every mistake with its line and fix.",
        ),
        top_level_keys=roff("These come before the first table.")
        + f"\n{key_entries(keys.TOP_KEYS)}",
        bus_keys=key_entries(keys.BUS_KEYS),
        rail_keys=key_entries(keys.RAIL_KEYS, RAIL_GROUPS),
        clock_keys=key_entries(keys.CLOCK_KEYS),
        profile_keys=key_entries({"RAIL": keys.PROFILE_KEY}),
        parts=roff(
            "For each value of chip: the values that depend on the part, and which of the\n"
            "part-specific keys it takes."
        )
        + f"\n{part_entries()}",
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
