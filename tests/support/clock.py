"""A virtual clock, and the daemon's scheduler on it.

A seed fixes every delay, and so the order of things that are ready together. Each worker is a
greenlet, so that a driver can be suspended in a transfer.
"""

import heapq
import itertools
import random
import time
from math import inf

import greenlet

from vregd.runtime.threads import Jobs


class Killed(BaseException):
    """Unwinds whatever the daemon was doing when it died."""


class Clock:
    def __init__(self, seed):
        self.now = 1000.0
        self.random = random.Random(seed)
        self._agenda, self._order = [], itertools.count()
        self._until = inf

    def at(self, when, action):
        heapq.heappush(self._agenda, (max(when, self.now), next(self._order), action))

    def delay(self):
        """How long it takes for a thread to wake, or a transfer to pass."""
        draw = self.random.random()
        return draw * 2e-3 if draw > 0.99 else draw * 60e-6

    def soon(self, action):
        self.at(self.now + self.delay(), action)

    def step(self, until=inf):
        """False if nothing is due by then."""
        if not self._agenda or self._agenda[0][0] > until:
            self.now = self.now if until == inf else max(self.now, until)
            return False
        self.now, _, action = heapq.heappop(self._agenda)
        self._until = until
        try:  # noqa: SIM105 (contextlib.suppress is much slower)
            action()
        except Killed:
            pass
        return True

    def skip_to(self, when):
        """Go straight to that time if nothing else is due by then. Says whether it did."""
        if when > self._until or (self._agenda and self._agenda[0][0] <= when):
            return False
        self.now = when
        return True

    def run(self, seconds):
        until = self.now + seconds
        while self.step(until):
            pass


class Worker(Jobs):
    def __init__(self, clock):
        super().__init__()
        self._clock = clock
        self._greenlet = greenlet.greenlet(self._serve)
        self._idle, self._token = True, None

    def post(self, job, new):
        self._inbox.append((job, new))
        if self._idle:
            self._idle = False
            self.resume_at(self._clock.now + self._clock.delay())

    def resume_at(self, when):
        token = self._token = object()
        self._clock.at(when, lambda: self._token is token and self._resume())

    def _resume(self):
        self._idle, self._greenlet.parent = False, greenlet.getcurrent()
        self._greenlet.worker = self
        self._greenlet.switch()

    def suspend(self):
        self._greenlet.parent.switch()

    def kill(self):
        self._token = None
        if self._greenlet and self._greenlet is not greenlet.getcurrent():
            self._greenlet.parent = greenlet.getcurrent()
            self._greenlet.throw()

    def _serve(self):
        inbox, sleepers = self._inbox, self._sleepers
        while True:
            if inbox:
                self._take()
            job = min(sleepers, key=sleepers.get, default=None)
            if job and sleepers[job] <= self._clock.now:
                self._advance(job)
            elif not inbox:
                self._idle, self._token = True, None
                if job:
                    self.resume_at(sleepers[job] + self._clock.delay() / 4)
                self.suspend()


class Scheduler:
    """Lives as long as one daemon."""

    hand_over = 0.0

    def __init__(self, world):
        self._world, self._clock = world, world.clock
        self.now = lambda: self._clock.now
        self.dead = self._rung = False
        self.paused_until = -inf
        self._workers, self._lines = {}, {}

    def time_of_day(self, when):
        return time.strftime("%H:%M:%S", time.gmtime(when))

    def attach(self, wake):
        self._wake = wake

    def start(self, worker, job):
        if worker not in self._workers:
            self._workers[worker] = Worker(self._clock)
        self._workers[worker].post(job, new=True)

    def nudge(self, worker, job):
        self._workers[worker].post(job, new=False)

    def wake_loop(self):
        if not self._rung:
            self._rung = True
            self._clock.soon(self._answer)

    def _answer(self):
        if self._clock.now < self.paused_until:
            self._clock.at(self.paused_until, self._answer)
            return
        self._rung = False
        if not self.dead:
            self._wake()

    def listen(self, fd):
        self._lines[fd] = self._world.lines[fd]
        self.notice(fd)

    def ignore(self, fd):
        self._lines.pop(fd, None)

    def notice(self, fd):
        if fd in self._lines and not self.dead:
            self._world.unread[fd] = None
            self.wake_loop()

    def ready(self):
        ready = [fd for fd in self._world.unread if fd in self._lines]
        self._world.unread.clear()
        return ready

    def kill(self):
        self.dead = True
        for worker in self._workers.values():
            worker.kill()


class Gate:
    """Stands in for a threading.Event, which is clear while accesses hang."""

    def __init__(self, clock):
        self._clock, self._open, self._waiting = clock, True, []

    def is_set(self):
        return self._open

    def clear(self):
        self._open = False

    def set(self):
        self._open = True
        while self._waiting:
            self._waiting.pop().resume_at(self._clock.now)

    def wait(self):
        while not self._open:
            worker = greenlet.getcurrent().worker
            self._waiting.append(worker)
            worker.suspend()
