"""The `vregd` command."""

import argparse
import contextlib
import logging
import os
import sys

from vregd import __version__, names
from vregd.errors import VregError
from vregd.linux import process

EXAMPLES = """\
examples:
  vregd                                       run the board in /etc/vregd/vregd.toml
  vregd --simulate --bus session --config board.toml
                                              run any board on modelled chips
"""


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="vregd",
        description="Own a board's voltage regulators, and serve them on D-Bus.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--config", metavar="FILE", default=names.DEFAULT_CONFIG, help="default: %(default)s")
    add("--simulate", action="store_true", help="run on modelled chips, and open no device")
    add("--bus", default="system", help="system (default), session, or a D-Bus address")
    add(
        "--runtime-dir",
        metavar="DIR",
        help="where records outlive the daemon; default: /run/vregd, or a temporary directory "
        "with --simulate",
    )
    add(
        "--log-level",
        metavar="LEVEL",
        type=str.lower,
        choices=("debug", "info", "warning", "error"),
        default="info",
        help="debug, info (default), warning or error",
    )
    add("--wire-log", metavar="FILE", help="with --simulate: append all that reaches the chips")
    add("--version", action="version", version=f"vregd {__version__}")
    return parser


def main() -> int:
    usage = parser()
    arguments = usage.parse_args()
    if arguments.wire_log and not arguments.simulate:
        usage.error("--wire-log needs --simulate")
    # The daemon has no use for OpenSSL, which would take 4 MiB. asyncio and hashlib load it unless
    # these imports fail.
    for module in ("_ssl", "_hashlib"):
        sys.modules.setdefault(module, None)  # type: ignore[arg-type]
    return _run(arguments)


def _run(arguments: argparse.Namespace) -> int:
    import asyncio

    from vregd import logs
    from vregd.daemon import Daemon, Options

    process.tune()
    logs.start(arguments.log_level)
    # A worker whose wait is over must not queue for 5 ms behind a busy event loop.
    sys.setswitchinterval(200e-6)

    with contextlib.ExitStack() as cleanup:
        directory = arguments.runtime_dir
        if directory is None and arguments.simulate:
            import tempfile

            directory = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="vregd-"))
        directory = directory or os.environ.get("RUNTIME_DIRECTORY") or "/run/vregd"
        chips = arguments.runtime_dir and os.path.join(directory, "board.d")
        options = Options(
            arguments.config,
            arguments.bus,
            directory,
            arguments.simulate,
            arguments.wire_log,
            chips,
        )
        try:
            asyncio.run(Daemon(options).run())
        except VregError as error:
            for line in str(error).split("\n"):
                logging.error("%s", line)
            return 1
    return 0
