"""`vregctl inject`: injects a fault into a simulated rail, and says what to look for."""

import errno
import re
from argparse import Namespace

from vregd.cli.arguments import Usage
from vregd.cli.terminal import print_json, put, say, say_wrapped
from vregd.client import Client
from vregd.config import quantity
from vregd.config.problems import Mistake
from vregd.sim.faults import FAULTS, named
from vregd.text import duration, quoted, suggest, vregctl

#: For each argument that may have a unit: its quantity, and the factor to the daemon's unit.
QUANTITIES = {
    "voltage": (quantity.VOLTAGE._replace(low=0, span="0 to 1000 V"), 1),
    "current": (quantity.CURRENT._replace(low=0, span="0 to 1000 A"), 1),
    "temperature": (quantity.TEMPERATURE._replace(low=0, span="0 to 250 °C"), 1),
    "duration_us": (quantity.DURATION, 1e6),
    "transfer_us": (quantity.DURATION, 1e6),
}


def _setting(text: str) -> tuple[str, int]:
    """Parses KEY=VALUE. A whole number without a unit is passed to the daemon unchanged."""
    key, _, value = text.partition("=")
    if not re.fullmatch("[a-z_]+", key) or key in ("fault", "self") or not value:
        raise Usage(f"{quoted(text)} is not KEY=VALUE; write it as in count=2 or voltage=0.9V")
    if re.fullmatch("[0-9]{1,10}", value):
        return key, int(value)
    if key == "errno" and value.upper() in errno.errorcode.values():
        return key, getattr(errno, value.upper())
    known = {argument for fault in FAULTS.values() for argument in fault.arguments}
    if key not in {*known, *QUANTITIES}:
        raise Usage(f"no fault takes {quoted(key)}; {suggest(key, sorted(known))}")
    if key not in QUANTITIES:
        raise Usage(f"{key}: {quoted(value)} is not a whole number; give one, with no unit")
    kind, factor = QUANTITIES[key]
    try:
        return key, round(quantity.parse(value, kind) * factor)
    except Mistake as mistake:
        raise Usage(f"{key}: {mistake}") from None


def _list(as_json: bool) -> None:
    if as_json:
        print_json({"Faults": {name: fault.meaning for name, fault in FAULTS.items()}})
        return
    for name, fault in FAULTS.items():
        takes = f" ({', '.join(f'{key}=' for key in fault.arguments)})" if fault.arguments else ""
        say_wrapped(f"{name:<18}", fault.meaning + takes)


async def run(client: Client, arguments: Namespace) -> None:
    settings = dict(map(_setting, arguments.settings))
    if arguments.duration is not None:
        settings["duration_us"] = round(arguments.duration * 1e6)
    rail, name = await client.rail(arguments.rail), arguments.fault
    if name is None:
        _list(arguments.json)
        return
    await (rail.remove_fault(name) if arguments.remove else rail.inject(name, **settings))
    if arguments.json:
        print_json({"Name": rail.name, "Fault": name, "Removed": arguments.remove})
        return
    say(f"{rail.name}: {name} {'removed' if arguments.remove else 'injected'}")
    if not arguments.remove and (fault := FAULTS.get(named(name) or "")):
        lasts = settings.get("duration_us", fault.duration_us)
        span = f", for {duration(lasts / 1e6)}" if lasts else ""
        say_wrapped("  ", f"{fault.meaning[0].upper()}{fault.meaning[1:]}{span}. {fault.shows}")
        put(f"  To see the effect: {vregctl('status', rail.name)}")
        if lasts is None:
            put(f"  To remove it: {vregctl('inject --remove', rail.name, name)}")
