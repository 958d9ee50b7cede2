"""The commands that go through the daemon."""

import asyncio
import contextlib
import re
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Awaitable, Callable

from vregd.cli import levels, views
from vregd.cli.arguments import Frequency, Usage
from vregd.cli.terminal import Styled, print_json, say, table
from vregd.client import Busy, Client, Event, Rail, VregError
from vregd.text import duration, quoted, volts

STATUS_PATIENCE = 3.0  # seconds for the hardware, before memory has to do

Command = Callable[[Client, Namespace], Awaitable[int | None]]


def _answer(arguments: Namespace, text: str, **fields: object) -> None:
    if arguments.json:
        print_json(fields)
    else:
        say(text)


async def status(client: Client, arguments: Namespace) -> None:
    if arguments.rail is None:
        rails = await client.rails()
        if arguments.json:
            print_json(views.as_json(rails))
        else:
            (views.tree if arguments.command == "tree" else views.overview)(rails)
        return
    rail = await client.rail(arguments.rail)
    try:
        found = await asyncio.wait_for(rail.status(), STATUS_PATIENCE)
    except (TimeoutError, Busy):
        found = await rail.properties()
        say("vregctl: the hardware is busy, so this is from memory", stream=sys.stderr)
    if arguments.json:
        print_json(views.as_json(found))
    else:
        views.details(found)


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
        raised = reached > now.requested_voltage
        text += (
            " (raised by a hold, a coupled rail or a dropout)"
            if raised
            else " (rounded up to the chip's grid)"
        )
    fields: dict[str, object] = {"Name": rail.name, "Voltage": reached}
    if isinstance(arguments.voltage, Frequency):
        fields["Clocks"] = clocks = (await rail.properties()).clocks
        text += f"; {views.ceilings(clocks)}" if reached else ""
    _answer(arguments, text, **fields)


def _change(act: Callable[[Rail, Namespace], Awaitable[None]], field: str) -> Command:
    """A command that changes one rail, and then tells one of its properties."""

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


async def profile(client: Client, arguments: Namespace) -> None:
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
    import shutil

    rail, words = await client.rail(arguments.rail), arguments.words
    if shutil.which(words[0]) is None:
        raise VregError(f"cannot run {quoted(words[0])}: there is no such command")
    reason = arguments.reason or " ".join(words).encode(errors="replace").decode()[:200]
    async with rail.hold(*await levels.window(rail, arguments), reason=reason):
        try:
            child = await asyncio.create_subprocess_exec(*words)
        except OSError as error:
            raise VregError(f"cannot run {quoted(words[0])}: {error.strerror}") from None

        def pass_on(number: int) -> None:
            with contextlib.suppress(ProcessLookupError):
                child.send_signal(number)

        # The hold must outlast the command, so a signal ends that and not us.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, pass_on, number)
        code = await child.wait()
    return code if code >= 0 else 128 - code


async def events(client: Client, arguments: Namespace) -> None:
    if arguments.rail is not None:
        await client.rail(arguments.rail)
    found = [e for e in await client.events(arguments.after) if arguments.rail in (None, e.rail)]
    if arguments.json:
        print_json(views.as_json(found))
        return
    for event in found:
        views.event(event)
    if not found:
        say("no events")


async def monitor(client: Client, arguments: Namespace) -> None:
    if arguments.rail is not None:
        await client.rail(arguments.rail)
    async with client.watch() as stream:
        say("Watching; press Ctrl-C to stop.", stream=sys.stderr)
        async for item in stream:
            if arguments.rail not in (None, item.rail):
                continue
            if arguments.json:
                head = {"Type": type(item).__name__.lower(), "TimeUs": time.time_ns() // 1000}
                print_json(head | views.as_json(item))
            elif isinstance(item, Event):
                views.event(item._replace(time_us=time.time_ns() // 1000))
            else:
                views.change(item)
            sys.stdout.flush()


async def trace(client: Client, arguments: Namespace) -> None:
    from vregd.cli.trace import save

    await save(client, arguments)


async def reload(client: Client, arguments: Namespace) -> None:
    await client.reload()
    _answer(arguments, "reloaded", Reloaded=True)


async def inject(client: Client, arguments: Namespace) -> None:
    settings = {}
    for setting in arguments.settings:
        if not (match := re.fullmatch(r"([a-z_]+)=([0-9]{1,10})", setting)) or match[1] == "fault":
            raise Usage(f"{quoted(setting)} is not KEY=NUMBER; give a whole number and no unit")
        settings[match[1]] = int(match[2])
    if arguments.duration is not None:
        settings["duration_us"] = round(arguments.duration * 1e6)
    rail, fault = await client.rail(arguments.rail), arguments.fault
    await (rail.remove_fault(fault) if arguments.remove else rail.inject(fault, **settings))
    text = f"{rail.name}: {fault} {'removed' if arguments.remove else 'injected'}"
    _answer(arguments, text, Name=rail.name, Fault=fault, Removed=arguments.remove)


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
    "disable": _change(lambda rail, _: rail.disable(), "state"),
    "clear": _change(lambda rail, _: rail.clear_fault(), "state"),
    "mode": _change(lambda rail, given: rail.set_regulation_mode(given.mode), "regulation_mode"),
    "fault-response": _change(
        lambda rail, given: rail.set_fault_response(given.response), "fault_response"
    ),
    "eco": _change(lambda rail, given: rail.set_eco_mode(given.switch == "on"), "eco_mode"),
    "profile": profile,
    "hold": hold,
    "events": events,
    "monitor": monitor,
    "trace": trace,
    "reload": reload,
    "inject": inject,
    "system": system,
}
