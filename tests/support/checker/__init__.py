"""Holds a wire log to the promises in docs/architecture.md.

Nothing here imports vregd: the checker reads the configuration and decodes the bytes by itself.
Beside what the chips saw, the log has these entries from the test:

    board     what the configuration promises for each rail, and how quick the machine is
    call      a client has sent a call: `id`, `client`, `rail` (or None), `member`, `args`
    reply     its answer: `id`, and `result` or `error`. NoDaemon means that the outcome is unknown
    left      a client has disconnected
    unlogged  a program whose calls are not in the log has been started
    stopping  the daemon has been told to exit
    killed    the daemon has ended; with `with_chips`, the injected faults have ended with it
    started   a daemon is ready
    forgot    a write-only chip's step record has been lost
    quiet     a span in which nothing may be switched or moved
    rest      no fault or call has been under way for long; `rails` is what the daemon reports

`parts` decodes the wires, `story` turns the log into timelines, `wishes` works out what may have
been wanted when, and `excuses` has the allowances. The modules in CHECKS hold the promises.
"""

from tests.support.checker import causes, clocks, delays, protocol, replies, rest, sequence, wiring
from tests.support.checker.excuses import Excuses
from tests.support.checker.story import Story
from tests.support.checker.wishes import Wishes

# `wiring` notes the waits that `replies` and `clocks` need.
CHECKS = (protocol, wiring, sequence, replies, causes, delays, rest, clocks)


def violations(entries):
    """`entries` is in the order of time. Gives a line for each broken promise, earliest first."""
    story = Story(entries)
    wishes = Wishes(story)
    excuses = Excuses(story, wishes)
    found = sorted(each for part in CHECKS for each in part.check(story, wishes, excuses))
    return [f"{promise}: {text} (at {when:.6f})" for when, promise, text in found]
