"""Runs a command, and turns its outcome into an exit status."""

import argparse
import asyncio
import os
import signal
import sys

from vregd.cli import arguments as command_line
from vregd.cli import commands, link, terminal
from vregd.client import IO, NoDaemon, RailFault, Timeout, Unavailable
from vregd.errors import VregError
from vregd.text import vregctl

DONE, FAILED, USAGE, NO_DAEMON = range(4)


async def _through_daemon(arguments: argparse.Namespace) -> int:
    async with await link.connect(arguments) as client:
        return await commands.BY_NAME[arguments.command](client, arguments) or DONE


def _next_step(error: VregError, arguments: argparse.Namespace) -> str:
    """Returns a `status` command to suggest if the error leaves the hardware's state unknown."""
    is_unsure = isinstance(error, NoDaemon) and error.may_have_acted
    if not is_unsure and not isinstance(error, IO | RailFault | Timeout | Unavailable):
        return ""
    if arguments.command in link.READERS:
        return ""
    rail = getattr(arguments, "rail", None)
    return vregctl("status", rail) if rail else "vregctl status"


def run(words: list[str]) -> int:
    as_json = "--json" in (words[: words.index("--")] if "--" in words else words)
    arguments = argparse.Namespace()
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
            if command := _next_step(error, arguments):
                terminal.put(f"vregctl: to see how things stand: {command}", stream=sys.stderr)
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
