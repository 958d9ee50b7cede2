"""`vregctl hold`: holds a rail while a command runs, even if the daemon or the bus restarts."""

import asyncio
import contextlib
import shutil
import signal
import sys
from argparse import Namespace

from vregd.cli import levels, link
from vregd.cli.terminal import Styled, put, say
from vregd.client import Client, Notice, VregError
from vregd.text import quoted, vregctl

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


async def run(client: Client, arguments: Namespace) -> int:
    rail, words = await client.rail(arguments.rail), arguments.words
    if shutil.which(words[0]) is None:
        raise VregError(f"cannot run {quoted(words[0])}: there is no such command")
    reason = arguments.reason or " ".join(words).encode(errors="replace").decode()[:200]
    window = await levels.window(rail, arguments)
    await client.close()

    async with await link.connect(arguments, reconnect=True) as client:
        rail = await client.rail(rail.name)
        async with rail.hold(*window, reason=reason, notify=_warn) as hold:
            status = await _run_command(words)
    if hold.was_interrupted:
        say(f"vregctl: {rail.name} was not kept up all the time", stream=sys.stderr)
        put(f"vregctl: to see why: {vregctl('events', rail.name)}", stream=sys.stderr)
    return status or int(hold.was_interrupted)


def _warn(notice: Notice) -> None:
    style = "yellow" if notice.kind in ("lost", "failed") else None
    say(
        Styled(f"vregctl: {'warning: ' if style else ''}{notice.message}", style), stream=sys.stderr
    )


async def _run_command(words: list[str]) -> int:
    try:
        child = await asyncio.create_subprocess_exec(*words)
    except OSError as error:
        raise VregError(f"cannot run {quoted(words[0])}: {error.strerror}") from None

    def pass_on(number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            child.send_signal(number)

    # The hold must last until the command exits, so forward each signal to the command.
    for number in SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, pass_on, number)
    code = await child.wait()
    return code if code >= 0 else 128 - code
