"""Worker jobs that carry out orders on a chip, a PWM or select lines. No other code sets them.

The daemon reads a readable chip before a ramp and after each write, so no step starts from a stale
voltage. For a write-only chip it saves a record before each step instead. Whenever the daemon dies,
that chip is at the recorded step or at the one before it.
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
from vregd.runtime.lanes import Lane, WorkItem
from vregd.runtime.records import Record
from vregd.runtime.scheduler import Job, Scheduler

READBACK_TTL = 1e-3  # seconds for which a read-back is trusted
PROGRESS_INTERVAL = 0.02  # seconds between reports of a long ramp
LONGEST_PROBE = 2.0  # seconds
#: Seconds to wait before each retry. Immediate retries would meet the same contention or noise.
PAUSES = (1e-3, 5e-3)

T = TypeVar("T")


class TimedDevice:
    """Wraps a bus, PWM or line, and restarts its lane's timeout at each access.

    One driver call may make many accesses. After an access has timed out, the D-Bus calls that
    waited for it have failed. So the wrapper refuses further accesses, and their job ends when the
    device returns.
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

        setattr(self, name, access)  # cached, so later look-ups skip __getattr__
        return access


class Port:
    """One rail's driver, with its lane, its step record and the retry logic."""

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
        """`advice` is the fix to suggest if an error has none.

        `check` raises if the device is unusable.
        """
        self.name, self._advice = name, advice
        self.driver = driver
        self.readable = readable
        self.lane = lane
        self.scheduler = scheduler
        self.record = record
        self._check = check
        #: The error that made the current order retry an access, or "" if there was no retry.
        self.retried = ""

    def retry(self, attempt: Callable[[], T]) -> Job[T]:
        """Call `attempt`, and retry it after an I/O error.

        Other rails use the bus between tries.
        """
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
            raise self.final_error(failure) from None

    def final_error(self, last: IO) -> IO:
        advice = last.advice if isinstance(last, TransferFailed) else self._advice
        return IO(f"{self.name} failed {len(PAUSES) + 1} attempts ({last}); {advice}")

    def inspect(self, task: Inspect, item: WorkItem) -> Job[Readout | None]:
        while not item.halted and self.scheduler.now() < task.not_before:
            yield task.not_before
        if item.halted:
            return None
        self._check()
        if (options := task.options) is not None:
            yield from self.retry(lambda: self.driver.configure(options))
        return (yield from self.retry(self.driver.read))

    def set_bit(self, task: SetBit, item: WorkItem) -> Job[bool | None]:
        if item.halted:
            return None
        yield from self.retry(lambda: self.driver.set_enable_bit(task.on))
        return task.on

    def probe(self, task: Probe, item: WorkItem) -> Job[bool]:
        """Address the chip repeatedly until halted. Return True if it cannot have restarted.

        A restart silences the chip for at least `task.silence`, so a failed probe, or a gap of that
        length between two answers, gives False. So does a probe that outlasts LONGEST_PROBE.
        """
        now, heard = self.scheduler.now, task.since
        while True:
            last, asked = item.halted, now()
            if asked - heard >= task.silence or asked - task.since > LONGEST_PROBE:
                return False
            try:
                yield from self.retry(lambda: self.driver.configure(task.options))
            except (IO, Unavailable):
                return False
            if now() - heard >= task.silence:
                return False
            if last and heard != task.since:
                return True
            heard = asked
            yield asked + task.silence / 4


class _Disturbed(Exception):
    """A readable chip does not regulate at the voltage that the daemon last set."""


class RampJob:
    """Carries out one `Ramp` order on the worker: records, writes and waits for each step."""

    def __init__(
        self, port: Port, task: Ramp, epoch: int, item: WorkItem, report: Callable[[Ramped], None]
    ) -> None:
        self._port, self._task, self._epoch = port, task, epoch
        self._item, self._report = item, report
        self._driver, self._now = port.driver, port.scheduler.now
        self._level = task.start
        self._times: list[float] = []
        self._in_doubt = self._bit_cleared = False
        self._ready_at = task.not_before
        # The rest of the wait after the previous ramp's last write. It is recorded, so that the
        # next daemon honours it after a crash.
        self._wait_us = ceil(max(task.not_before - self._now(), 0) * 1e6)
        self._checked_at = -inf

    def run(self) -> Job[tuple[Ramped, VregError | None]]:
        """Return the ramp's progress and its error, if any.

        A failed ramp may have made progress.
        """
        readout = error = None
        try:
            try:
                yield from self._ramp()
            except _Disturbed:
                readout = yield from self._port.retry(self._driver.read)
        except (IO, Unavailable) as failure:
            error = failure
        return self._progress()._replace(bit_cleared=self._bit_cleared, readout=readout), error

    def _progress(self) -> Ramped:
        return Ramped(tuple(self._times), self._in_doubt, self._ready_at)

    def _ramp(self) -> Job[None]:
        task = self._task
        try:
            yield from self._take_steps()
        except (IO, Unavailable):
            self._close_record()
            raise
        self._close_record()
        if task.clear_bit:
            # The ramp has succeeded even if the bit stays set, and the result tells the core.
            with contextlib.suppress(IO):
                yield from self._port.retry(lambda: self._driver.set_enable_bit(False))
                self._bit_cleared = True
        early = 0.0 if task.watch_end else self._port.scheduler.hand_over
        if (yield from self._wait(early)) and self._level:
            self._checked_at = -inf if task.watch_end else self._checked_at
            yield from self._verify(self._level)

    def _take_steps(self) -> Job[None]:
        reported_at = self._now()
        for step in self._task.steps:
            if self._item.halted:
                return
            # The record is saved during the previous step's wait. It holds the longer of the two
            # waits, because the next daemon cannot know which one applies.
            ahead = step if step.wait_us >= self._wait_us else Step(step.level, self._wait_us)
            if not self._record_step(ahead, done=False):
                self._refuse_to_lower(step)
            if not (yield from self._take(step)):
                return
            self._wait_us = step.wait_us
            if self._ready_at - reported_at >= PROGRESS_INTERVAL:
                reported_at = self._ready_at
                self._report(self._progress())

    def _close_record(self) -> None:
        """Record the chip's final voltage, unless a failed write has left it in doubt."""
        if self._level and not self._in_doubt and (self._times or not self._task.repeats):
            self._record_step(Step(self._level, self._wait_us), done=True)

    def _refuse_to_lower(self, step: Step) -> None:
        """Raise if a step that could not be recorded would lower the voltage.

        The first write is exempt if it only puts the chip at a known voltage.
        """
        record, task = self._port.record, self._task
        only_confirms = not self._times and (task.repeats or not task.start)
        if record and self._level and step.level < self._level and not only_confirms:
            raise Unrecorded(
                f"{record.failure}; a chip that cannot be read is not lowered without a record, "
                "so mend the runtime directory"
            )

    def _take(self, step: Step) -> Job[bool]:
        """Write one step, with retries. Return False if the order was halted first."""
        level, readable = step.level, self._port.readable
        for attempt, pause in enumerate((*PAUSES, 0.0)):
            if not (yield from self._wait()):
                return False
            # Before a retry, check whether the write took effect after all. Skip this if the start
            # was only assumed, because such a chip can read as `level` without any write.
            if attempt and readable and self._level and (yield from self._holds(level)):
                break  # only the ACK was lost
            if readable and self._level:
                yield from self._verify(self._level)
                if self._item.halted:  # halted during the read-back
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
            raise self._port.final_error(failure)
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
        while not self._item.halted and self._now() < self._ready_at - early:
            yield self._ready_at - early
        return not self._item.halted

    def _holds(self, level: Level) -> Job[bool]:
        return self._port.retry(lambda: self._driver.holds(level.setpoint))

    def _verify(self, level: Level) -> Job[None]:
        if self._now() - self._checked_at > READBACK_TTL and not (yield from self._holds(level)):
            raise _Disturbed

    def _record_step(self, step: Step, done: bool) -> bool:
        if (record := self._port.record) is None:
            return True
        guessed = self._task.guessed and not self._times
        return record.save(
            StepRecord(step, done, guessed, None if done else self._level, self._epoch)
        )
