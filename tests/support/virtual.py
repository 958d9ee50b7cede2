"""A rig whose daemon runs on the virtual clock. Tests talk to it through the real client."""

import asyncio
import itertools

from tests.support.rig import BaseRig
from tests.support.world import World
from vregd import client
from vregd.client.connection import Connection

PATIENCE = 300.0  # virtual seconds before a wait for something that must happen gives up
#: Turns of the event loop in which every task that can go on does, before the clock moves.
TURNS = 8


class VirtualConnection(Connection):
    def __init__(self, rig, name):
        super().__init__(None, timeout=None, activate=False)
        self.rig, self.name = rig, name

    async def call_once(self, path, interface, member, signature="", *body):
        future = self.rig.future()

        def done(result, error, message):
            self.rig.resolve(
                future, result, error and getattr(client, error, client.NotFound)(message)
            )

        self.rig.world.call(self.name, path, interface, member, signature, body, done)
        return await future


class VirtualClient(client.Client):
    async def close(self):
        self._connection.rig.world.leave(self._connection.name)


class VirtualRig(BaseRig):
    def __init__(self, seed=0):
        self.world = world = World(seed)
        self.wires, self.runtime, self.config = world.log, world.runtime, world.config
        self.describe, self.kill, self.complaints = world.describe, world.kill, world.complaints
        self._names = map("client {}".format, itertools.count())
        self.client = VirtualClient(VirtualConnection(self, next(self._names)))
        self._waiting, self._woken = set(), False
        self._pump = asyncio.create_task(self._keep_time())

    async def _keep_time(self):
        """Whenever all tasks wait for the world, move it on until one of them can go on."""
        clock = self.world.clock
        try:
            while True:
                for _ in range(TURNS):
                    await asyncio.sleep(0)
                self._woken, until = False, clock.now + PATIENCE
                while self._waiting and not self._woken:
                    assert clock.step(until), f"nothing has been answered for {PATIENCE} s"
        except BaseException as error:
            for future in self._waiting:
                if not future.done():
                    future.set_exception(AssertionError(repr(error)))
            raise

    def future(self):
        self._waiting.add(future := asyncio.get_running_loop().create_future())
        return future

    def resolve(self, future, result=None, error=None):
        self._waiting.discard(future)
        self._woken = True
        if not future.cancelled():
            future.set_exception(error) if error else future.set_result(result)

    def now(self):
        return self.world.clock.now

    async def sleep(self, seconds):
        future = self.future()
        self.world.clock.at(self.now() + seconds, lambda: self.resolve(future))
        await future

    async def eventually(self, condition, what="a condition"):
        """Wait until a function, plain or async, gives something true."""
        began = self.now()
        while True:
            result = condition()
            if result := await result if asyncio.iscoroutine(result) else result:
                return result
            assert self.now() < began + PATIENCE, (
                f"waited in vain for {what() if callable(what) else what}"
            )
            await self.sleep(max(1e-4, (self.now() - began) / 50))

    async def start(self, board=None, presets=None):
        if board is not None:
            self.describe(board)
        self.world.circuit.presets.update(presets or {})
        self.world.start()
        await self.eventually(lambda: self.world.ready, "the daemon")
        return self

    async def stop(self):
        self.world.stop()
        await self.eventually(lambda: not self.world.running, "the daemon's exit")

    async def freeze(self, seconds):
        """Keep the daemon's loop from running, as a busy machine can."""
        self.world.scheduler.paused_until = self.now() + seconds
        await self.sleep(seconds)

    async def connect(self):
        return VirtualClient(VirtualConnection(self, next(self._names)))

    async def rest(self, seconds=1.0):
        """Have the checker see whether the board is where it is wanted after that long."""
        await self.sleep(seconds)
        self.wires.note("rest", rails=self.world.report())
        await self.sleep(1e-6)

    @property
    def log(self):
        return "\n".join(self.world.messages)

    async def close(self):
        self._pump.cancel()
        self.world.close()
