"""`vregctl trace`: selects part of the daemon's history, and saves it as SVG or VCD."""

import sys
from argparse import Namespace
from collections import defaultdict

from vregd.cli import vcd
from vregd.cli.arguments import Usage
from vregd.cli.diagram import svg
from vregd.cli.terminal import print_json, say
from vregd.cli.views import as_json
from vregd.cli.waves import Wave
from vregd.client import Client, Sample, VregError
from vregd.names import CEILING, SIGNALS


def waves(samples: list[Sample], rails: list[str], since: int = 0) -> list[Wave]:
    """Groups samples by signal. The last sample before `since` becomes a signal's first value."""
    points: defaultdict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    for sample in samples:
        kept = points[sample.rail, sample.signal]
        if sample.time_us < since:
            kept[:] = [(since, sample.value)]
        else:
            kept.append((sample.time_us, sample.value))
    ceilings = sorted({signal for _, signal in points if signal.startswith(CEILING)})
    after_voltage = SIGNALS.index("voltage") + 1
    order = (*SIGNALS[:after_voltage], *ceilings, *SIGNALS[after_voltage:])
    return [Wave(r, s, points[r, s]) for r in rails for s in order if (r, s) in points]


async def save(client: Client, arguments: Namespace) -> None:
    path = arguments.output or arguments.file
    path = None if path == "-" else path
    form = arguments.format or (path.rpartition(".")[2].lower() if path else None)
    if path and form not in ("svg", "vcd"):
        raise Usage("name a file that ends in .svg or .vcd, or give --format")
    if not (path or form or arguments.json) and sys.stdout.isatty():
        raise Usage("name a file to save it in, as in: vregctl trace power-up.svg")

    names = [(await client.rail(name)).name for name in arguments.rail or ()]
    names = list(dict.fromkeys(names)) or [rail.name for rail in await client.rails()]
    samples = [sample for sample in await client.trace() if sample.rail in names]
    since = 0
    if samples and arguments.last is not None:
        since = samples[-1].time_us - round(arguments.last * 1e6)
    if arguments.json and not path:
        print_json(as_json([sample for sample in samples if sample.time_us >= since]))
        return

    if form == "vcd":
        text = vcd.render(waves(samples, names, since))
    else:
        asked = None if arguments.last is None else since
        text = svg.render(waves(samples, names), arguments.title, asked)
    if not path:
        sys.stdout.buffer.write(text.encode())
        return
    try:
        with open(path, "w", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise VregError(f"cannot write {path}: {error.strerror}; choose another place") from None
    if arguments.json:
        print_json({"File": path, "Format": form})
    else:
        say(f"saved {path}")
