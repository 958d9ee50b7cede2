"""Runs a command, and turns its outcome into an exit status."""

import argparse
import asyncio
import os
import signal
import sys

from vregd import names
from vregd.cli import arguments as command_line
from vregd.cli import commands, terminal
from vregd.client import NoDaemon, connect
from vregd.errors import VregError

DONE, FAILED, USAGE, NO_DAEMON = range(4)
READ_TIMEOUT = 25.0  # seconds; a command that changes something waits as long as it takes
READERS = ("status", "tree", "events", "trace", "monitor")


async def _through_daemon(arguments: argparse.Namespace) -> int:
    timeout = READ_TIMEOUT if arguments.command in READERS else None
    # With no configuration the service would not start, and the bus would wait 25 s for it.
    activate = arguments.command != "system" and os.path.exists(names.DEFAULT_CONFIG)
    async with await connect(arguments.bus, timeout=timeout, activate=activate) as client:
        return await commands.BY_NAME[arguments.command](client, arguments) or DONE


def run(words: list[str]) -> int:
    as_json = "--json" in (words[: words.index("--")] if "--" in words else words)
    try:
        if words[:1] == ["complete-word"]:
            from vregd.cli.completion import complete

            return complete(words[1:])
        arguments = command_line.parse(words)
        if arguments.command == "check":
            from vregd.cli.check import check

            return check(arguments)
        if arguments.command == "import":
            from vregd.cli import importing

            return importing.run(arguments)
        if arguments.command == "demo":
            from vregd.cli.demo import demo

            return demo(arguments, run)
        return asyncio.run(_through_daemon(arguments))
    except VregError as error:
        if as_json:
            terminal.print_json({"Error": type(error).__name__, "Message": str(error)})
        else:
            sys.stdout.flush()
            sys.stderr.write(error.synopsis if isinstance(error, command_line.Usage) else "")
            for line in str(error).split("\n"):
                terminal.say(f"vregctl: {line}", stream=sys.stderr)
        if isinstance(error, command_line.Usage):
            return USAGE
        return NO_DAEMON if isinstance(error, NoDaemon) else FAILED


def main() -> int:
    try:
        status = run(sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    return status
