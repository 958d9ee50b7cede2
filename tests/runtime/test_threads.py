import asyncio
import threading
from time import monotonic

import pytest

from vregd.errors import IO
from vregd.runtime.lanes import Lanes, WorkItem, once
from vregd.runtime.threads import Threads


@pytest.fixture
async def run():
    """Gives a future for a piece of work on a real thread."""
    threads = Threads()
    lanes = Lanes(threads, stalled=lambda lane: None)
    threads.attach(lambda: [outcome() for outcome in lanes.collect()])

    def run(work):
        future = asyncio.get_running_loop().create_future()
        item = WorkItem(None, lambda v, e: future.set_exception(e) if e else future.set_result(v))
        lanes.run(lanes.lane("test", 3600), item, work)
        return future

    return run


def sleep_until(deadline):
    yield deadline


async def test_a_wait_that_is_all_but_over_still_ends(run):
    async with asyncio.timeout(120):
        for count in range(30_000):
            deadline = monotonic() + count % 100 * 1e-6
            await run(sleep_until(deadline))
            assert monotonic() >= deadline


async def test_jobs_run_off_the_loop_and_while_others_wait(run):
    def fail():
        raise IO("no acknowledgement")

    sleeper = run(sleep_until(monotonic() + 3600))
    assert await run(once(threading.current_thread)) is not threading.current_thread()
    with pytest.raises(IO):
        await run(once(fail))
    assert not sleeper.done()
