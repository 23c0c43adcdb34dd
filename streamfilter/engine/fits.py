"""Warm-up fits on a caller's executor, so that none holds up a trade."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from copy import deepcopy
from functools import partial
from typing import Any

from streamfilter.core.errors import InputError
from streamfilter.engine.streams import Key, fit_past
from streamfilter.models.parameters import FACTORS

_AT_ONCE = 8  # each holds a copy of its stream's past


class BackgroundFits:
    def __init__(self, executor: Executor) -> None:
        if not hasattr(executor, "submit"):
            raise InputError(f"executor must be one such as a ThreadPoolExecutor, not {executor!r}")
        self._executor, self.running = executor, dict[Key, tuple[Any, Future[Any]]]()

    def put_in_force(self, engine: Any) -> None:
        """Those that have finished."""
        while self.running and self.running[key := next(iter(self.running))][1].done():
            past, fit = self.running.pop(key)
            if (learned := fit.result()) and past is engine.past_of(key):  # else the tick size has changed meanwhile
                engine.swap(*key, getattr(past, "tick", None), learned, False)

    def hand_out(self, engine: Any) -> None:
        """Those that are due. Each stream has one at a time."""
        while engine.wanted and len(self.running) < _AT_ONCE and (key := next(iter(engine.wanted))) not in self.running:
            if past := engine.past_of(key):
                self.running[key] = past, self._executor.submit(_job(engine, key, past))
            del engine.wanted[key]


def _job(engine: Any, key: Key, past: Any) -> Callable[[], Any]:
    fitted = engine.parameters_of(*key)
    if key == FACTORS:
        return past.job(fitted and fitted.model).run
    return partial(fit_past, deepcopy(past), fitted, engine.market.settings)
