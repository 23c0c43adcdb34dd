import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import closing
from functools import partial

import pytest

from streamfilter.core.backoff import Backoff
from streamfilter.core.clock import parse_span
from streamfilter.core.errors import InputError
from streamfilter.core.workers import ahead, run_all
from streamfilter.daemon import worker as worker_module
from streamfilter.daemon.worker import Worker, WorkFailed


def is_running(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


def test_every_job_is_run_once_and_no_worker_is_left():
    jobs = [*(partial(bytes, 10**n) for n in range(8)), os.getpid, os.getpid]
    found = dict(run_all(jobs, 2))
    assert [len(found[n]) for n in range(8)] == [10**n for n in range(8)]
    assert not is_running(found[8]) and not is_running(found[9])


def test_a_jobs_error_is_raised_as_itself_and_a_death_is_named():
    with pytest.raises(InputError, match="not a length of time"):
        list(run_all([os.getpid, partial(parse_span, "soon")], 2))
    with pytest.raises(ChildProcessError, match="a worker process died"):
        list(run_all([os.getpid, partial(os._exit, 3)], 2))


def test_a_busy_worker_ends_silently_when_its_parent_is_killed():
    program = (
        "from functools import partial; import os, time; from streamfilter.core.workers import run_all\n"
        "for _ in run_all([partial(time.sleep, 600), os.getpid], 2): os.kill(os.getpid(), 9)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)  # workers hold its stderr
    assert (done.returncode, done.stderr) == (-signal.SIGKILL, b"")


def test_the_daemons_worker_is_kept_until_it_dies_overruns_or_idles(monkeypatch):
    async def use(worker):
        first = await worker.run(os.getpid, 60)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            os.kill(first, number)
        with pytest.raises(WorkFailed, match="ZeroDivisionError"):
            await worker.run(partial(divmod, 1, 0), 60)
        assert await worker.run(partial(os.nice, 0), 60) == min(os.nice(0) + 10, 19)
        assert await worker.run(os.getpid, 60) == first
        with pytest.raises(TimeoutError):
            await worker.run(partial(time.sleep, 600), 0.05)
        assert not is_running(first)
        with pytest.raises(WorkFailed, match="status 3"):
            await worker.run(partial(os._exit, 3), 60)
        monkeypatch.setattr(worker_module, "_IDLE", 0.01)
        last = await worker.run(os.getpid, 60)
        async with asyncio.timeout(60):
            while is_running(last):
                await asyncio.sleep(0.01)

    asyncio.run(use(Worker()))


def test_pauses_double_up_to_their_limit_and_a_success_shortens_them():
    backoff = Backoff(1, 10)
    assert all(most / 2 <= backoff.pause() <= most for most in (1, 2, 4, 8, 10, 10))
    backoff.reset(4)
    assert 2 <= backoff.pause() <= 4
    backoff.reset()
    assert (backoff.pause() <= 1, backoff.failures) == (True, 1)


@pytest.mark.parametrize("depth", [0, 1, 3])
def test_items_keep_their_order_and_only_so_many_are_made_ahead(depth):
    made = []
    with closing(ahead((made.append(n) or n for n in range(1, 100)), depth)) as items:
        assert [next(items) for _ in range(10)] == list(range(1, 11))
    assert 10 <= len(made) <= 10 + depth


def test_a_failure_is_raised_after_the_items_before_it():
    items = ahead((1 / n for n in (1, 2, 0, 4)), 3)
    assert [next(items), next(items)] == [1, 0.5]
    with pytest.raises(ZeroDivisionError):
        next(items)
