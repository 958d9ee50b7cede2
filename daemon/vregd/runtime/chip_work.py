"""The orders to a chip, a PWM or select lines, as work for a worker. Only this code moves them.

A readable chip is asked before a ramp and after each write, so that no step starts from a stale
belief. A write-only chip has a record instead, written before each step: whenever the daemon dies,
the chip is at the recorded step or at the one before it.
"""

import contextlib
from collections.abc import Callable
from math import ceil, inf
from typing import TypeVar

from vregd.chips.part import Driver, Readout
from vregd.core.memory import StepRecord
from vregd.core.orders import Inspect, Probe, Ramp, Ramped, SetBit, Unrecorded
from vregd.core.ramp import Level, Step
from vregd.errors import IO, Unavailable, VregError
from vregd.hardware import TransferFailed
from vregd.runtime.lanes import Errand, Lane
from vregd.runtime.records import Record
from vregd.runtime.scheduler import Job, Scheduler

FRESH = 1e-3  # seconds for which a read-back vouches for the chip
PROGRESS_INTERVAL = 0.02  # seconds between reports of a long ramp
LONGEST_PROBE = 2.0  # seconds
#: Seconds before each retry. Contention and noise outlast attempts that follow each other at once.
PAUSES = (1e-3, 5e-3)

T = TypeVar("T")


class Watched:
    """A bus, PWM or line that starts its lane's time-out anew at each access.

    One driver call may make many. Once one has outlasted the time-out, the calls that waited have
    failed, so the work that was for them must not go on when the device returns.
    """

    def __init__(self, device: object, lane: Lane, now: Callable[[], float]) -> None:
        self._device, self._lane, self._now = device, lane, now

    def __getattr__(self, name: str) -> Callable[..., object]:
        method, lane, now = getattr(self._device, name), self._lane, self._now

        def access(*arguments: object) -> object:
            if lane.stuck:
                raise Unavailable(f"{lane.name} was stuck, and has only just returned")
            lane.busy_since = now()
            return method(*arguments)

        setattr(self, name, access)  # so that it is made only once
        return access


class Port:
    """The way to one rail's driver."""

    def __init__(
        self,
        name: str,
        advice: str,
        driver: Driver,
        readable: bool,
        lane: Lane,
        scheduler: Scheduler,
        record: Record[StepRecord] | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        """`advice` is for a failure that has none. `check` raises if the device is unusable."""
        self.name, self._advice = name, advice
        self.driver = driver
        self.readable = readable
        self.lane = lane
        self.scheduler = scheduler
        self.record = record
        self._check = check
        #: Why the order under way has had to repeat an access, if it has.
        self.retried = ""

    def persist(self, attempt: Callable[[], T]) -> Job[T]:
        """The bus serves other rails during the pauses."""
        for pause in PAUSES:
            try:
                return attempt()
            except IO as failure:
                self.retried = str(failure)
            resume_at = self.scheduler.now() + pause
            while self.scheduler.now() < resume_at:
                yield resume_at
        try:
            return attempt()
        except IO as failure:
            raise self.gave_up(failure) from None

    def gave_up(self, last: IO) -> IO:
        advice = last.advice if isinstance(last, TransferFailed) else self._advice
        return IO(f"{self.name} failed {len(PAUSES) + 1} attempts ({last}); {advice}")

    def inspect(self, task: Inspect, errand: Errand) -> Job[Readout | None]:
        while not errand.halted and self.scheduler.now() < task.not_before:
            yield task.not_before
        if errand.halted:
            return None
        self._check()
        if (options := task.options) is not None:
            yield from self.persist(lambda: self.driver.configure(options))
        return (yield from self.persist(self.driver.read))

    def set_bit(self, task: SetBit, errand: Errand) -> Job[bool | None]:
        if errand.halted:
            return None
        yield from self.persist(lambda: self.driver.set_enable_bit(task.on))
        return task.on

    def probe(self, task: Probe, errand: Errand) -> Job[bool]:
        now, heard = self.scheduler.now, task.since
        while True:
            last, asked = errand.halted, now()
            if asked - heard >= task.silence or asked - task.since > LONGEST_PROBE:
                return False
            try:
                yield from self.persist(lambda: self.driver.configure(task.options))
            except (IO, Unavailable):
                return False
            if now() - heard >= task.silence:
                return False
            if last and heard != task.since:
                return True
            heard = asked
            yield asked + task.silence / 4


class _Disturbed(Exception):
    """A readable chip is not regulating where it was left."""


class Walk:
    """One ramp."""

    def __init__(
        self, port: Port, task: Ramp, epoch: int, errand: Errand, report: Callable[[Ramped], None]
    ) -> None:
        self._port, self._task, self._epoch = port, task, epoch
        self._errand, self._report = errand, report
        self._driver, self._now = port.driver, port.scheduler.now
        self._level = task.start
        self._times: list[float] = []
        self._in_doubt = self._bit_cleared = False
        self._ready_at = task.not_before
        # A successor must honour what is left of the wait after an earlier ramp's last write.
        self._wait_us = ceil(max(task.not_before - self._now(), 0) * 1e6)
        self._checked_at = -inf

    def run(self) -> Job[tuple[Ramped, VregError | None]]:
        """How far it got, which matters after an error too."""
        readout = error = None
        try:
            try:
                yield from self._walk()
            except _Disturbed:
                readout = yield from self._port.persist(self._driver.read)
        except (IO, Unavailable) as failure:
            error = failure
        return self._progress()._replace(bit_cleared=self._bit_cleared, readout=readout), error

    def _progress(self) -> Ramped:
        return Ramped(tuple(self._times), self._in_doubt, self._ready_at)

    def _walk(self) -> Job[None]:
        task = self._task
        try:
            yield from self._take_steps()
        except (IO, Unavailable):
            self._close_record()
            raise
        self._close_record()
        if task.clear_bit:
            with contextlib.suppress(IO):  # the ramp has succeeded, and the core knows of the bit
                yield from self._port.persist(lambda: self._driver.set_enable_bit(False))
                self._bit_cleared = True
        early = 0.0 if task.watch_end else self._port.scheduler.hand_over
        if (yield from self._wait(early)) and self._level:
            self._checked_at = -inf if task.watch_end else self._checked_at
            yield from self._verify(self._level)

    def _take_steps(self) -> Job[None]:
        reported_at = self._now()
        for step in self._task.steps:
            if self._errand.halted:
                return
            # This happens during the last step's wait, which a successor must honour too.
            ahead = step if step.wait_us >= self._wait_us else Step(step.level, self._wait_us)
            if not self._remember(ahead, done=False):
                self._refuse_to_lower(step)
            if not (yield from self._take(step)):
                return
            self._wait_us = step.wait_us
            if self._ready_at - reported_at >= PROGRESS_INTERVAL:
                reported_at = self._ready_at
                self._report(self._progress())

    def _close_record(self) -> None:
        """Record where the chip is, unless that is in doubt."""
        if self._level and not self._in_doubt and (self._times or not self._task.repeats):
            self._remember(Step(self._level, self._wait_us), done=True)

    def _refuse_to_lower(self, step: Step) -> None:
        record, task = self._port.record, self._task
        makes_sure = not self._times and (task.repeats or not task.start)
        if record and self._level and step.level < self._level and not makes_sure:
            raise Unrecorded(
                f"{record.failure}; a chip that cannot be read is not lowered without a record, "
                "so mend the runtime directory"
            )

    def _take(self, step: Step) -> Job[bool]:
        level, readable = step.level, self._port.readable
        for attempt, pause in enumerate((*PAUSES, 0.0)):
            if not (yield from self._wait()):
                return False
            # A chip whose voltage is only assumed reads as that one whether or not it was written.
            if attempt and readable and self._level and (yield from self._holds(level)):
                break  # only the ACK was lost
            if readable and self._level:
                yield from self._verify(self._level)
                if self._errand.halted:  # while the bus was slow
                    return False
            try:
                self._write(step)
                if self._driver.holds(level.setpoint):
                    break
                failure = IO("the write did not take effect")
            except IO as error:
                failure = error
            self._port.retried = str(failure)
            self._checked_at, self._ready_at = -inf, max(self._ready_at, self._now() + pause)
        else:
            raise self._port.gave_up(failure)
        self._level, self._in_doubt = level, False
        self._checked_at = self._now()
        self._times.append(self._checked_at)
        return True

    def _write(self, step: Step) -> None:
        self._in_doubt = True
        try:
            self._driver.set_voltage(step.level.setpoint)
        finally:  # a write that seems to fail may have moved the output all the same
            self._ready_at = self._now() + step.wait_us / 1e6

    def _wait(self, early: float = 0.0) -> Job[bool]:
        while not self._errand.halted and self._now() < self._ready_at - early:
            yield self._ready_at - early
        return not self._errand.halted

    def _holds(self, level: Level) -> Job[bool]:
        return self._port.persist(lambda: self._driver.holds(level.setpoint))

    def _verify(self, level: Level) -> Job[None]:
        if self._now() - self._checked_at > FRESH and not (yield from self._holds(level)):
            raise _Disturbed

    def _remember(self, step: Step, done: bool) -> bool:
        if (record := self._port.record) is None:
            return True
        guessed = self._task.guessed and not self._times
        return record.save(
            StepRecord(step, done, guessed, None if done else self._level, self._epoch)
        )
