"""Warm-up fits in a process of their own, so that neither they nor their compilation hold up the feed."""

import logging
import multiprocessing
import os
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from streamfilter.batch.warmup import Job
from streamfilter.daemon.tasks import STOP_SIGNALS
from streamfilter.models.parameters import StreamParameters

log = logging.getLogger("streamfilter")


def _start_worker() -> None:
    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()


class BackgroundFitter:
    def __init__(self) -> None:
        self._closing = False
        self._pool: ProcessPoolExecutor | None = None

    def submit(self, job: Job) -> Future[StreamParameters | None]:
        """A fit that crashes gives None, like one that finds nothing: the stream keeps its model."""
        outcome: Future[StreamParameters | None] = Future()

        def deliver(fit: Future[StreamParameters | None]) -> None:
            if self._closing:
                return
            if error := fit.exception():
                log.warning("a warm-up fit failed: %r", error)
            outcome.set_result(None if error else fit.result())

        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start_worker)
        # A worker inherits the mask. Ctrl-C reaches the whole group, but the daemon stops its worker itself.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self._pool.submit(job.run).add_done_callback(deliver)
        except BrokenProcessPool:
            self._pool = None
            return self.submit(job)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return outcome

    def close(self) -> None:
        self._closing = True
        for worker in multiprocessing.active_children():
            worker.kill()
        if self._pool:
            self._pool.shutdown()
