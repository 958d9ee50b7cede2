"""The commands that go through the daemon."""

import asyncio
import io
import sys
import time
from argparse import Namespace
from collections.abc import Awaitable, Callable

from vregd.cli import advice, events, levels, link, views
from vregd.cli.arguments import Frequency
from vregd.cli.terminal import Styled, print_json, say, table
from vregd.client import Busy, Client, Event, Rail, RailStatus, VregError
from vregd.text import duration, volts

STATUS_TIMEOUT = 3.0  # seconds to wait for the hardware before showing cached values
EVENTS_CONSULTED = 100  # how many events `status` searches for past problems
UNHEALTHY = ("fault", "latched", "unavailable")
# If rails share a power-good line, the daemon reports these events for only one of them.
PIN_EVENTS = ("fault", "start-failed", "glitch")
DAEMON_EVENTS = ("started", "stopped", "daemon-gone", "daemon-back")  # these concern every rail

Command = Callable[[Client, Namespace], Awaitable[int | None]]


def _answer(arguments: Namespace, text: str, **fields: object) -> None:
    if arguments.json:
        print_json(fields)
    else:
        say(text)


async def status(client: Client, arguments: Namespace) -> int:
    if arguments.rail is None:
        rails = await client.rails()
    else:
        rails = [await _read_rail(await client.rail(arguments.rail))]
    if arguments.json:
        print_json(views.as_json(rails if arguments.rail is None else rails[0]))
    else:
        if arguments.rail is not None:
            views.details(rails[0])
        else:
            (views.tree if arguments.command == "tree" else views.overview)(rails)
        advice.show(advice.explain(rails, await _history(client)))
    return int(getattr(arguments, "check", False) and any(r.state in UNHEALTHY for r in rails))


async def _read_rail(rail: Rail) -> RailStatus:
    try:
        return await asyncio.wait_for(rail.status(), STATUS_TIMEOUT)
    except (TimeoutError, Busy):
        say("vregctl: the hardware is busy; showing the daemon's cached values", stream=sys.stderr)
        return await rail.properties()


async def _history(client: Client) -> list[Event]:
    try:
        return await client.latest_events(EVENTS_CONSULTED)
    except VregError:  # `status` must show the state even if the history is unavailable
        return []


async def set_voltage(client: Client, arguments: Namespace) -> None:
    rail = await client.rail(arguments.rail)
    voltage = await levels.target(rail, arguments)
    if arguments.dry_run:
        steps = await rail.plan_voltage(voltage)
        if arguments.json:
            print_json({"Name": rail.name, "Steps": views.as_json(steps)})
        elif steps:
            table([[volts(s.voltage), f"then wait {duration(s.wait_us / 1e6)}"] for s in steps])
            total = duration(sum(step.wait_us for step in steps) / 1e6)
            say(f"{len(steps)} write{'s' * (len(steps) > 1)} in {total}; nothing was changed")
        elif (await rail.properties()).state == "off":
            say(f"{rail.name}: is off, so the request would be kept for its next start")
        else:
            say(f"{rail.name}: no write would be needed")
        return
    reached = await rail.set_voltage(voltage)
    text = f"{rail.name}: {volts(reached)}"
    if not reached:
        text = f"{rail.name}: is off, and will go to {volts(voltage)} when it is enabled"
    elif reached != voltage:
        now = await rail.properties()
        if reached > now.requested_voltage:
            text += f" (kept up by {views.kept_up_by(now)})"
        else:
            text += " (rounded up to the chip's grid)"
    fields: dict[str, object] = {"Name": rail.name, "Voltage": reached}
    if isinstance(arguments.voltage, Frequency):
        fields["Clocks"] = clocks = (await rail.properties()).clocks
        text += f"; {views.ceilings(clocks)}" if reached else ""
    _answer(arguments, text, **fields)


def _change(act: Callable[[Rail, Namespace], Awaitable[None]], field: str) -> Command:
    """Builds a command that changes one rail and then prints the property `field`."""

    async def command(client: Client, arguments: Namespace) -> None:
        rail = await client.rail(arguments.rail)
        await act(rail, arguments)
        now = await rail.properties()
        if arguments.json:
            print_json(views.as_json(now))
        else:
            label = "" if field == "state" else f"{field.replace('_', ' ')} "
            at = (
                f" at {volts(now.voltage)}"
                if now.voltage and field in ("state", "regulation_mode")
                else ""
            )
            say(f"{rail.name}: {label}{getattr(now, field)}{at}")

    return command


async def disable(client: Client, arguments: Namespace) -> None:
    rail = await client.rail(arguments.rail)
    fields, turned_off = {}, []
    if arguments.with_dependants:
        turned_off = fields["Disabled"] = await rail.disable_with_dependants()
    elif arguments.json:
        await rail.disable()
    else:  # rails with no switch of their own go off too, so find and report them
        running = [each.name for each in await client.rails() if each.state != "off"]
        await rail.disable()
        off = {each.name for each in await client.rails() if each.state == "off"}
        turned_off = [name for name in reversed(running) if name in off]
    now = await rail.properties()
    if arguments.json:
        print_json(views.as_json(now) | fields)
        return
    for name in (name for name in turned_off if name != rail.name):
        say(f"{name}: off")
    say(f"{rail.name}: {now.state}{', and stays off when cleared' * (now.state == 'latched')}")


async def profile(client: Client, arguments: Namespace) -> None:
    if arguments.dry_run:
        moves = await client.plan_profile(arguments.name)
        if arguments.json:
            print_json({"Name": arguments.name, "Moves": views.as_json(moves)})
        else:
            views.moves(arguments.name, moves)
        return
    if arguments.name is not None:
        await client.apply_profile(arguments.name)
    now = await client.status()
    if arguments.json:
        print_json({"Profiles": now.profiles, "ActiveProfile": now.active_profile})
    elif arguments.name is not None:
        say(f"profile {arguments.name} applied")
    else:
        for name in now.profiles:
            say(name, Styled(" (active)" if name == now.active_profile else "", "green"))
        if not now.profiles:
            say("the configuration has no profiles")


async def hold(client: Client, arguments: Namespace) -> int:
    from vregd.cli.holding import run

    return await run(client, arguments)


async def list_events(client: Client, arguments: Namespace) -> None:
    tied: list[str] = []
    if arguments.rail is not None:
        rail = await (await client.rail(arguments.rail)).properties()
        tied = [] if arguments.json else rail.wiring.get("SharesPowerGood", [])
    found = [
        event
        for event in await client.events(arguments.after)
        if arguments.rail in (None, event.rail) or (event.rail in tied and event.kind in PIN_EVENTS)
    ]
    if arguments.json:
        print_json(views.as_json(found))
        return
    for event in found:
        events.event(event)
    if not found:
        say("no events")


async def monitor(client: Client, arguments: Namespace) -> None:
    if arguments.rail is not None:
        await client.rail(arguments.rail)
    rails = await client.rails()
    digest = events.Digest(
        {(r.name, "State"): r.state for r in rails}
        | {(r.name, "Voltage"): r.voltage for r in rails}
    )
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)
    async with await link.connect(arguments, reconnect=True) as client, client.watch() as stream:
        say("Watching; press Ctrl-C to stop.", stream=sys.stderr)
        async for item in stream:
            of_daemon = (
                isinstance(item, Event) and item.kind in DAEMON_EVENTS and not arguments.json
            )
            if arguments.rail not in (None, item.rail) and not of_daemon:
                continue
            if arguments.json:
                head = {"Type": type(item).__name__.lower(), "TimeUs": time.time_ns() // 1000}
                print_json(head | views.as_json(item))
            elif isinstance(item, Event):
                # A property change is stamped with its arrival time. Stamp a recent event in the
                # same way, so that the printed times stay in order.
                now = time.time_ns() // 1000
                events.event(item._replace(time_us=now) if now - item.time_us < 10**6 else item)
            else:
                (events.change if arguments.properties else digest.add)(item)


async def trace(client: Client, arguments: Namespace) -> None:
    from vregd.cli.trace import save

    await save(client, arguments)


async def reload(client: Client, arguments: Namespace) -> None:
    await client.reload()
    _answer(arguments, "reloaded", Reloaded=True)


async def inject(client: Client, arguments: Namespace) -> None:
    from vregd.cli.injecting import run

    await run(client, arguments)


async def system(client: Client, arguments: Namespace) -> None:
    if arguments.phase == "shutdown":
        await client.prepare_for_shutdown()
    else:
        await client.prepare_for_sleep(arguments.phase == "suspend")
    done = "resumed" if arguments.phase == "resume" else f"ready for {arguments.phase}"
    _answer(arguments, done, Phase=arguments.phase)


BY_NAME: dict[str, Command] = {
    "status": status,
    "tree": status,
    "set": set_voltage,
    "enable": _change(lambda rail, _: rail.enable(), "state"),
    "disable": disable,
    "clear": _change(lambda rail, _: rail.clear_fault(), "state"),
    "mode": _change(lambda rail, given: rail.set_regulation_mode(given.mode), "regulation_mode"),
    "fault-response": _change(
        lambda rail, given: rail.set_fault_response(given.response), "fault_response"
    ),
    "eco": _change(lambda rail, given: rail.set_eco_mode(given.switch == "on"), "eco_mode"),
    "profile": profile,
    "hold": hold,
    "events": list_events,
    "monitor": monitor,
    "trace": trace,
    "reload": reload,
    "inject": inject,
    "system": system,
}
