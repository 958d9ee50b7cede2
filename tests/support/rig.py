"""The real daemon on a private bus, with its chips simulated and their wires logged."""

import asyncio
import contextlib
import os
import pty
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from time import monotonic

from tests.support import boards, wires
from vregd import bus, client, names
from vregd.client.connection import Connection
from vregd.config import loader
from vregd.sim.circuit import Circuit

PATIENCE = 30.0  # seconds before a wait for something that must happen gives up

#: As strict as a system bus, so that the shipped policy is what lets calls through.
BUS_CONFIG = """<busconfig>
  <listen>{address}</listen>
  <auth>EXTERNAL</auth>
  <policy context="default">
    <allow user="*"/>
    <allow send_destination="org.freedesktop.DBus"/>
    <allow send_destination="io.floor"/>
    <allow send_type="signal"/>
    <allow send_type="method_return"/>
    <allow send_type="error"/>
    <allow receive_sender="*"/>
  </policy>
  <policy user="{uid}"><allow own="*"/></policy>
  <include>{policy}</include>
  <limit name="max_replies_per_connection">5000</limit>
</busconfig>
"""


async def eventually(condition, what="a condition", patience=None):
    """Wait until a function, plain or async, gives something true."""
    deadline = monotonic() + (patience or PATIENCE)
    while True:
        result = condition()
        if result := await result if asyncio.iscoroutine(result) else result:
            return result
        assert monotonic() < deadline, f"waited in vain for {what() if callable(what) else what}"
        await asyncio.sleep(0.003)


def vregctl(*words, **settings):
    command = [sys.executable, "-m", "vregd.cli", *map(str, words)]
    settings.setdefault("env", os.environ | {"LC_ALL": "C.UTF-8", "VREGD_BUS": "unix:path=/none"})
    return subprocess.run(command, capture_output=True, text=True, check=False, **settings)


class LoggedConnection(Connection):
    """Puts each call and its reply into the wire log, for the checker to hold them to."""

    rig: "Rig"

    async def call_once(self, path, interface, member, signature="", *body):
        rail = next((name for name in self.rig.names if names.rail_path(name) == path), None)
        answered = self.rig.wires.call(self.bus.unique_name, rail, member, body)
        try:
            result = await super().call_once(path, interface, member, signature, *body)
        except client.VregError as error:
            answered(None, type(error).__name__, str(error))
            raise
        answered(result)
        return result


class LoggedClient(client.Client):
    async def close(self):
        self._connection.rig.wires.note("left", client=self._connection.bus.unique_name)
        await super().close()


class Rail(client.Rail):
    rig: "BaseRig"

    async def until(self, **wanted):
        async def matches():
            nonlocal last
            last = await self.properties()
            return wanted.items() <= last._asdict().items() and last

        last = None
        return await self.rig.eventually(matches, lambda: f"{wanted} in {last}")


class Program:
    """A Python program that runs beside the test. Both of its outputs go to one file."""

    def __init__(self, rig, command):
        descriptor, self._path = tempfile.mkstemp(dir=rig.directory)
        self._read = 0
        with open(descriptor, "w") as file:
            self.process = rig.spawn(sys.executable, *command, stdin=-1, stdout=file, stderr=file)

    @property
    def output(self):
        return Path(self._path).read_text()

    def tell(self, line):
        self.process.stdin.write(f"{line}\n".encode())
        self.process.stdin.flush()

    async def says(self, text):
        """Wait for this to come after what was last waited for."""
        await eventually(
            lambda: text in self.output[self._read :], lambda: f"{text} in {self.output}"
        )
        self._read = self.output.index(text, self._read) + len(text)

    async def finish(self):
        """Close its input, and give its exit status."""
        self.process.stdin.close()
        await eventually(lambda: self.process.poll() is not None, lambda: self.output)
        return self.process.returncode


class BaseRig:
    """What a test sees, whether the daemon is the real one or runs on the virtual clock."""

    def rail(self, name, through=None):
        rail = Rail((through or self.client)._connection, name, names.rail_path(name))
        rail.rig = self
        return rail

    __getitem__ = rail

    async def restart(self, **settings):
        self.kill()
        await self.start(**settings)

    async def events(self, *kinds):
        return [event for event in await self.client.events() if event.kind in kinds]

    async def event(self, kind):
        """The latest event of a kind, once there is one."""
        return (await self.eventually(lambda: self.events(kind), f"a {kind} event"))[-1]

    @contextlib.contextmanager
    def quiet(self, promise="no glitch"):
        """Inside, no line may change and no voltage move."""
        since = self.now()
        yield
        self.wires.note("quiet", since=since, promise=promise)

    def forget(self, rail):
        """Lose the step records, as a runtime directory that is cleared does."""
        self.wires.note("forgot", rail=rail)
        for record in self.runtime.glob("*.step"):
            record.unlink()


class Rig(BaseRig):
    now, sleep, eventually = map(staticmethod, (monotonic, asyncio.sleep, eventually))

    def __init__(self):
        # Not pytest's directory: a socket's path must be short, and other users must reach it.
        self.directory = Path(tempfile.mkdtemp(prefix="vregd-test-", dir="/tmp"))
        self.directory.chmod(0o755)
        self._address = f"unix:path={self.directory}/bus"
        self.config = self.directory / "vregd.toml"
        self.runtime = self.directory / "run"
        self.wires = wires.WireLog(self.directory / "wires")
        self.launcher = [sys.executable, "-m", "vregd"]
        self.bus = self.daemon = self.client = None
        self._log = self.directory / "log"
        self._log.touch()
        self._clients = []
        self._children = []
        self.names = set()

    @property
    def address(self):
        """For another program, whose calls the checker will not see."""
        self.wires.note("unlogged")
        return self._address

    # Processes

    def spawn(self, *command, **settings):
        """A process that is ended with the rig, if it still runs."""
        self._children.append(subprocess.Popen(list(map(str, command)), **settings))
        return self._children[-1]

    def start_bus(self):
        config = self.directory / "bus.conf"
        policy = boards.ROOT / "dbus/io.vregd1.conf"
        config.write_text(BUS_CONFIG.format(address=self._address, uid=os.getuid(), policy=policy))
        command = ["dbus-daemon", "--nofork", "--print-address", f"--config-file={config}"]
        self.bus = self.spawn(*command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        with self.bus.stdout:
            assert self.bus.stdout.readline(), "dbus-daemon did not start"

    def launch(self, *options, **settings):
        with open(self._log, "a") as log:
            return self.spawn(
                *self.launcher,
                *("--simulate", "--config", self.config, "--bus", self._address),
                *("--runtime-dir", self.runtime, "--wire-log", self.wires.path, *options),
                stderr=log,
                **settings,
            )

    async def start(self, board=None, presets=None, **settings):
        """Start the daemon, on a new board or on the chips as the last daemon left them.

        `presets` are those of the simulator's `Circuit`, for a new board.
        """
        if self.daemon and self.daemon.poll() is not None:  # it may have been killed by a fault
            self.wires.note("killed", with_chips=True)
        if board is not None:
            self.describe(board)
        if presets:
            circuit = Circuit(str(self.runtime / "board.d"))
            circuit.presets = presets
            circuit.build(loader.load(str(self.config)).or_raise())
        if self.bus is None:
            self.start_bus()
        readies = self.log.count(" is ready: ")
        self.daemon = self.launch(**settings)
        await eventually(
            lambda: self.log.count(" is ready: ") > readies or self.daemon.poll() is not None
        )
        assert self.daemon.poll() is None, self.log
        self.wires.note("started")
        self.client = self.client or await self.connect()
        return self

    def kill(self):
        self.daemon.kill()
        self.daemon.wait()
        self.wires.note("killed", with_chips=True)

    def stop(self):
        self.wires.note("stopping")
        self.daemon.terminate()
        assert self.daemon.wait(PATIENCE) == 0, self.log
        self.wires.note("killed", with_chips=True)

    def kill_bus(self):
        for each in self._clients:
            self.wires.note("left", client=each._connection.bus.unique_name)
        self.bus.kill()
        self.bus.wait()

    async def restart_bus(self):
        """Returns once the daemon, if it runs, is back on the new one."""
        returns = self.log.count("back on the message bus")
        if self.bus.poll() is None:
            self.kill_bus()
        (self.directory / "bus").unlink()
        self.start_bus()
        if self.daemon.poll() is None:
            await eventually(lambda: self.log.count("back on the message bus") > returns)
        self.client = await self.connect()

    async def close(self):
        for each in self._clients:
            await each.close()
        for child in reversed(self._children):
            child.kill()
            child.wait()
        shutil.rmtree(self.directory)

    # The board

    def describe(self, board):
        """Write the configuration, and tell the checker what it promises."""
        text = board if isinstance(board, str) else boards.toml(board)
        self.config.write_text(text)
        self.wires.board(text)
        self.names.update(tomllib.loads(text)["rail"])

    @property
    def log(self):
        return self._log.read_text()

    async def connect(self):
        connection = LoggedConnection(await bus.connect(self._address), None, activate=True)
        connection.rig = self
        self._clients.append(LoggedClient(connection))
        return self._clients[-1]

    # Other programs

    def program(self, *command):
        return Program(self, command)

    def on_terminal(self, *words, **environment):
        """What vregctl shows on a console that does not tell its size."""
        ours, theirs = pty.openpty()
        command = (sys.executable, "-m", "vregd.cli", "--bus", self.address, *words)
        self.spawn(*command, stdout=theirs, stderr=theirs, env={"TERM": "xterm", **environment})
        os.close(theirs)
        output = b""
        with open(ours, "rb", buffering=0) as terminal, contextlib.suppress(OSError):
            while chunk := terminal.read(4096):
                output += chunk
        return output

    def vregctl(self, *words, **settings):
        return vregctl("--bus", self.address, *words, **settings)

    def busctl(self, *words, **settings):
        command = ["busctl", f"--address={self.address}", *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, check=False, **settings)

    def call(self, rail, member, *arguments, **settings):
        """busctl call, on a rail or with None on the manager."""
        where = (names.rail_path(rail), names.RAIL) if rail else (names.MANAGER_PATH, names.MANAGER)
        return self.busctl("call", names.BUS_NAME, *where, member, *arguments, **settings)

    def resident_kib(self):
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        return int(status.partition("VmRSS:")[2].split()[0])

    def complaints(self):
        """What no test may leave behind."""
        crashes = [self.log] if "Traceback" in self.log or "internal error" in self.log else []
        return crashes + self.wires.violations()
