"""`make bench`: vregd beside a C server that does nothing, from one C client on one bus."""

import argparse
import asyncio
import compileall
import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median, quantiles

from tests.support import boards
from tests.support.boards import PINS, WIRED, readable, switched, write_only
from tests.support.rig import Rig, eventually
from vregd import names
from vregd.sim import governor

WAIT_US = 200  # after a step of 10 mV at the default slew rate
DEBOUNCE_US = 1000
ONE_STEP, FORTY_STEPS = (1_000_000, 1_010_000), (850_000, 1_250_000)
#: On a 400 kHz bus: a byte with its address takes 20 clocks, and a register's read takes 39.
TRANSFER_US = {"r0": 50, "r4": 98}
BIN = Path(sys.executable).parent
#: A client that is not root has its rights looked up, as a power manager does.
CLIENT = {"user": "nobody", "cwd": "/"} if os.getuid() == 0 else {}


def board(count=8, polled=True, top=None):
    """Of every eight rails, four are write-only on one bus, two readable, and two fixed."""
    rails = {}
    for n in range(count):
        keys = {"allow_users": ["nobody"], "debounce": f"{DEBOUNCE_US} µs"}
        if n % 8 < 4:
            rail = write_only(bus=f"a{n // 8}", power_good_gpio=WIRED, **keys)
        elif n % 8 < 6 and polled:
            rail = readable(bus=f"b{n // 8}", poll_interval="1 s", **PINS, **keys)
        else:
            rail = switched(**keys)
        rails[f"r{n}"] = rail
    return boards.toml(boards.board(top, **rails))


class Bench(Rig):
    """No wire log; all else is as in service, with the records on a tmpfs."""

    def __init__(self, scratch):
        super().__init__()
        self.wires.add = lambda entry: None
        self.program = self.directory / "bench"
        self._scratch = scratch
        source = Path(__file__).with_name("bench.c")
        subprocess.run(["cc", "-O2", "-Wall", source, "-o", self.program, "-lsystemd"], check=True)
        self.start_bus()
        self.spawn(self.program, self.address, "floor")

    def launch(self, *options, **settings):
        command = [BIN / "vregd", "--simulate", "--config", self.config, "--bus", self._address]
        settings["env"] = os.environ | {"TMPDIR": self._scratch}  # for its runtime directory
        with open(self._log, "a") as log:
            return self.spawn(*command, **{"stderr": log, **settings})

    @contextlib.asynccontextmanager
    async def running(self, config):
        self._log.write_text("")
        await self.start(config)
        yield
        self.stop()

    def command(self, mode, rounds, rails, levels=()):
        paths = map(names.rail_path, rails.split())
        return [self.program, self.address, mode, str(rounds), *map(str, levels), *paths]

    def rounds(self, *what):
        """The floor's times, the subject's, and when each ended; less the first tenth."""
        output = subprocess.check_output(self.command(*what), text=True, **CLIENT)
        rows = [tuple(map(float, line.split())) for line in output.splitlines()]
        return tuple(zip(*rows[len(rows) // 10 :], strict=True))

    def cpu_seconds(self):
        threads = Path(f"/proc/{self.daemon.pid}/task").glob("*/schedstat")
        return sum(int(path.read_text().split()[0]) for path in threads) / 1e9

    def time_to_ready(self):
        began = time.perf_counter()
        self.daemon = self.launch(stderr=subprocess.PIPE)
        next(line for line in self.daemon.stderr if b" is ready: " in line)
        took, resident = time.perf_counter() - began, self.resident_kib()
        self.stop()
        return took * 1e3, resident / 1024


def report(what, figure):
    print(f"{what:<50}{figure}", flush=True)


def beside(floor, times, less=0):
    net = median(times) - less
    return f"{net:.0f} µs, {net / median(floor):.2f}× the floor of {median(floor):.0f} µs"


def p99(times, less=0):
    return quantiles(times, n=100)[98] - less


def timed(*command):
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    return (time.perf_counter() - began) * 1e3


async def calls(bench):
    async with bench.running(board()):
        report("property read", beside(*bench.rounds("get", 10_000, "r0")[:2]))
        for rail, kind in (("r0", "write-only"), ("r4", "readable")):
            floor, times, _ = bench.rounds("set", 5000, rail, ONE_STEP)
            report(f"one step, less its wait, {kind}", beside(floor, times, WAIT_US))


def against_a_plain_step(times):
    plain = median(times.pop("plain")) - WAIT_US
    for what, each in times.items():
        net = median(each) - WAIT_US
        report(what, f"{net:.0f} µs, {net / plain:.2f}× a plain step's {plain:.0f} µs")


async def holds(bench):
    times = defaultdict(list)
    async with bench.running(board()):
        bench.rounds("set", 1, "r1", ONE_STEP)
        for _ in range(20):  # short turns, so that the host's noise falls on both alike
            times["plain"] += bench.rounds("set", 200, "r0", ONE_STEP)[1]
            times["UpdateHold"] += bench.rounds("hold", 200, "r1", ONE_STEP)[1]
    against_a_plain_step(times)


async def clocks(bench):
    """At 50 moves a second, so that the clock has time to rise between two falls."""
    points = {"600 MHz": "0.8 V", "1 GHz": "1.01 V", "1.8 GHz": "1.1 V"}
    clock_us = (governor.REQUEST_TIME + governor.CHANGE_TIME) * 1e6
    times = defaultdict(list)
    async with bench.running(board(top={"clock": {"cpu": boards.clock("r1", points=points)}})):
        for _ in range(10):
            times["plain"] += bench.rounds("slow", 20, "r0", ONE_STEP)[1]
            within = bench.rounds("slow", 40, "r1", (1_020_000, 1_030_000))[1]
            across = bench.rounds("slow", 40, "r1", ONE_STEP)[1]
            times["with a clock, up within a point"] += within[1::2]
            times["  down within a point"] += within[::2]
            times["  up to the next point"] += across[1::2]
            times["  down to the next, less the clock's 3 ms"] += (
                t - clock_us for t in across[::2]
            )
    against_a_plain_step(times)


async def slow_bus(bench):
    async with bench.running(board()):
        for rail, kind in (("r0", "write-only"), ("r4", "readable")):
            await bench[rail].inject("slow-bus", transfer_us=TRANSFER_US[rail])
            times = bench.rounds("set", 3000, rail, ONE_STEP)[1]
            report(f"one step at 400 kHz, with its wait, {kind}", f"{median(times):.0f} µs")


async def governed(bench):
    async with bench.running(board()):
        for what, levels in (("one step", ONE_STEP), ("ten steps", (1_000_000, 1_100_000))):
            began, before = time.perf_counter(), bench.cpu_seconds()
            bench.rounds("slow", 500, "r0", levels)
            share = (bench.cpu_seconds() - before) / (time.perf_counter() - began)
            report(f"CPU at 50 moves a second, of {what}", f"{100 * share:.1f} % of a core")


async def chain(bench):
    costs = {}
    for count in (50, 500):
        rails = {f"r{n}": switched(supply=f"r{n - 1}" if n else None) for n in range(count)}
        spent = []
        async with bench.running(boards.board(**rails)):
            for _ in range(5):
                before = bench.cpu_seconds()
                await bench["r0"].disable_with_dependants()
                await bench[f"r{count - 1}"].enable()
                spent.append(bench.cpu_seconds() - before)
        costs[count] = median(spent)
    ratio = costs[500] / costs[50]
    figures = f"{costs[500] * 1e3:.0f} ms of CPU, {ratio:.1f}× the {costs[50] * 1e3:.0f} ms of 50"
    report("a chain of 500, down and up", figures)


async def contention(bench):
    async with bench.running(board()):
        reader = bench.spawn(*bench.command("get", 10**9, "r1"), stdout=subprocess.DEVNULL)
        free, stalled = [], []
        for _ in range(50):  # short turns, so that the host's noise falls on both alike
            free += bench.rounds("set", 400, "r0", ONE_STEP)[1]
            await bench["r4"].inject("stall")
            stuck = asyncio.create_task((await bench.client.rail("r4")).status())
            await bench.client.rails()
            stalled += bench.rounds("set", 400, "r0", ONE_STEP)[1]
            await bench["r4"].remove_fault("stall")
            await stuck
        reader.kill()
        report("one step, p99, beside a reader", f"{p99(free, WAIT_US):.0f} µs")
        report("  and with another bus stalled", f"{p99(stalled, WAIT_US):.0f} µs")


async def ramps(bench):
    async with bench.running(board()):
        one, four = [], []
        for _ in range(5):
            one += bench.rounds("set", 40, "r0", FORTY_STEPS)[1]
            four += bench.rounds("set", 40, "r0 r1 r2 r3", FORTY_STEPS)[1]
        ratio, least = median(one) / (40 * WAIT_US), min(one) / (40 * WAIT_US)
        report("40 steps", f"{median(one) / 1e3:.2f} ms, {ratio:.2f}× 8 ms; at least {least:.2f}×")
        report(
            "four rails at once", f"{median(four) / 1e3:.2f} ms, {median(four) / median(one):.2f}×"
        )
    script = f"for step in $(seq 40); do /usr/sbin/i2cset -V; sleep {WAIT_US / 1e6:f}; done"
    took = median(timed("sh", "-c", script) for _ in range(20))
    report("40 steps by i2cset and sleep, with no I2C", f"{took:.0f} ms")


async def edges(bench):
    async with bench.running(board()):
        floors, delays = [], []
        for _ in range(15):  # the trace keeps only so many edges
            floor, _, ends = bench.rounds("edge", 20, "r6")
            trace = await bench.client.trace()
            falls = [s.time_us for s in trace if s[1:] == ("r6", "power_good", 0)]
            delays += [end - fall for end, fall in zip(ends, falls[-len(ends) :], strict=True)]
            floors += floor
        report("edge to signal, less the debounce", beside(floors, delays, DEBOUNCE_US))


async def idle(bench):
    def switches():
        threads = Path(f"/proc/{bench.daemon.pid}/task").glob("*/status")
        lines = [line for path in threads for line in path.read_text().splitlines()]
        return sum(int(line.split()[1]) for line in lines if "ctxt_switches" in line)

    async with bench.running(board(polled=False)):
        await asyncio.sleep(2)
        before = switches()
        await asyncio.sleep(20)
        report("wake-ups in 20 idle seconds", switches() - before)


async def memory(bench):
    async with bench.running(board()):
        sizes = []
        for _ in range(10):
            bench.rounds("get", 50_000, "r0")
            bench.rounds("set", 12_500, "r0 r1 r4 r5", ONE_STEP)
            sizes.append(f"{bench.resident_kib() / 1024:.1f}")
        report("MiB resident after each 100,000 calls", " ".join(sizes))


async def starts(bench):
    def baseline():
        return timed(sys.executable, "-c", "import dbus_fast.aio")

    def show(what, pairs):
        base, own = map(median, zip(*pairs, strict=True))
        report(what, f"{own:.0f} ms, {own / base:.2f}× the import's {base:.0f} ms")

    bench.describe(board())
    show("start to ready", [(baseline(), bench.time_to_ready()[0]) for _ in range(30)])
    async with bench.running(board()):
        status = (BIN / "vregctl", "--bus", bench.address, "status")
        show("vregctl status", [(baseline(), timed(*status)) for _ in range(30)])


async def scale(bench):
    times = {count: ([], []) for count in (25, 256)}
    for count in [*times] * 4:
        async with bench.running(board(count)):
            times[count][0].extend(bench.rounds("get", 2000, "r0")[1])
            times[count][1].extend(
                t - WAIT_US for t in bench.rounds("set", 2000, "r0", ONE_STEP)[1]
            )
    for count, (gets, sets) in times.items():
        bench.describe(board(count))
        ready, resident = map(median, zip(*(bench.time_to_ready() for _ in range(7)), strict=True))
        latency = f"read {median(gets):.0f} µs, step {median(sets):.0f} µs"
        report(f"{count} rails", f"{latency}, ready in {ready:.0f} ms, {resident:.1f} MiB")


PARTS = {
    part.__name__: part
    for part in (
        *(calls, holds, clocks, slow_bus, governed, contention, ramps, edges),
        *(idle, starts, scale, chain, memory),
    )
}


async def main(chosen):
    compileall.compile_dir(boards.ROOT / "daemon", quiet=1)  # as in a package
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
        bench = Bench(scratch)
        try:
            await eventually(lambda: not bench.busctl("status", "io.floor").returncode)
            for name in chosen:
                await PARTS[name](bench)
        finally:
            await bench.close()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    asyncio.run(main(parser.parse_args().parts or PARTS))
