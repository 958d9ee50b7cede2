"""`vregctl demo`: a tour of a simulated set-top box, using ordinary vregctl commands."""

import asyncio
import os
import shlex
import signal
import sys
import time
from argparse import Namespace
from collections.abc import Callable

from vregd.cli.arguments import Usage
from vregd.cli.sandbox import Sandbox, sandbox
from vregd.cli.terminal import Styled, put, say, say_wrapped
from vregd.client import VregError, connect

BOARD = os.path.join(os.path.dirname(__file__), "set-top-box.toml")
TIMEOUT = 30.0  # seconds
PAUSE = 0.05  # seconds between commands, which sets them apart in a timing diagram
CHANGING = ("core", "io_3v3", "tuner", "demod")  # the rails that the tour moves
TITLE = "A set-top box: power-up, CPU voltage and clock, and a short circuit"


class Tour:
    def __init__(self, address: str, run: Callable[[list[str]], int]) -> None:
        self._address = address
        self._run = run

    def chapter(self, title: str) -> None:
        say()
        say_wrapped("# ", title, "bold")

    def type(self, line: str, status: int = 0) -> None:
        time.sleep(PAUSE)
        say(Styled(f"$ vregctl {line}", "dim"))
        if self._run(["--bus", self._address, *shlex.split(line)]) != status:
            raise VregError(f"the demo did not expect that of: vregctl {line}")

    def wait_for(self, rail: str, **wanted: str) -> None:
        async def watch() -> None:
            async with await connect(self._address) as client, asyncio.timeout(TIMEOUT):
                proxy = await client.rail(rail)
                while not wanted.items() <= (await proxy.properties())._asdict().items():
                    await asyncio.sleep(0.005)

        try:
            asyncio.run(watch())
        except TimeoutError:
            raise VregError(f"the demo waited in vain for {rail} to have {wanted}") from None

    def time_since(self, began: float) -> float:
        """Returns the time from `began` to the last change, where `trace --last` ends."""

        async def last_change() -> float:
            async with await connect(self._address) as client:
                return (await client.trace())[-1].time_us / 1e6

        return asyncio.run(last_change()) - began


def _run_tour(tour: Tour) -> None:
    tour.chapter("A simulated set-top box in standby. The daemon is the real one.")
    tour.type("tree")

    tour.chapter("A rail comes on after all that it needs.")
    tour.type("enable demod")

    tour.chapter("The CPU's ceiling comes down before its voltage, and goes up after it.")
    tour.type("set core 600MHz")
    tour.type("set core 1GHz")

    tour.chapter("A voltage changes in safe steps, and the reply waits for the last.")
    tour.type("set core 1.18V --dry-run")
    tour.type("set core 1.18V")

    tour.chapter("What the board's limits forbid never reaches the wire.")
    tour.type("set core 1.4V", status=1)

    tour.chapter("A regulator runs hot.")
    tour.type("inject gpu thermal-warning")
    tour.wait_for("gpu", thermal="warning")

    tour.chapter("A short circuit takes down what depends on the rail.")
    tour.type("inject io_3v3 short-circuit")
    tour.wait_for("tuner", state="off")
    tour.type("status")

    tour.chapter("The short goes, the chip's next retry succeeds, and the others return in order.")
    tour.type("inject io_3v3 short-circuit --remove")
    tour.wait_for("demod", state="on")
    tour.type("inject gpu thermal-warning --remove")
    tour.wait_for("gpu", thermal="ok")
    tour.type("events")


def _trace_options(tour: Tour, began: float) -> list[str]:
    """Returns `trace` options that leave out the daemon's start and the rails that never change."""
    last = f"--last={(tour.time_since(began) - PAUSE) * 1e3:.0f}ms"
    return [last, *(f"--rail={rail}" for rail in CHANGING), "--title", TITLE]


def _keep_running(box: Sandbox) -> None:
    address = shlex.quote(box.address)
    say()
    say(Styled("The board is running. In another terminal:", "bold"))
    put(f"  export VREGD_BUS={address}")
    put(f"  {shlex.quote(_own_name())} status")
    put(f"  busctl --address={address} tree io.vregd1")
    say(f"The daemon's log is {box.log}. Press Ctrl-C to stop.")
    sys.stdout.flush()
    try:
        daemon = box.daemon
        while daemon.wait() == -signal.SIGKILL:
            say("The daemon was killed, and is started again, as systemd would.")
            daemon = box.restart()
    except KeyboardInterrupt:
        return
    raise VregError("the daemon has exited")


def _own_name() -> str:
    import shutil

    return "vregctl" if shutil.which("vregctl") else os.path.abspath(sys.argv[0])


def demo(arguments: Namespace, run: Callable[[list[str]], int]) -> int:
    if arguments.json:
        raise Usage("the demo has no JSON form")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with sandbox(arguments.config or BOARD) as box:
        tour, began = Tour(box.address, run), time.monotonic()
        if arguments.config:
            tour.type("tree")
        else:
            _run_tour(tour)
        if arguments.trace:
            tour.chapter("All of that as a timing diagram.")
            options = [] if arguments.config else _trace_options(tour, began)
            tour.type(shlex.join(["trace", f"--output={arguments.trace}", *options]))
        if arguments.keep or arguments.config:
            _keep_running(box)
        else:
            say()
            say("To try it yourself: vregctl demo --keep")
    return 0
