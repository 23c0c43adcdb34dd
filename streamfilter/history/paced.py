"""A replay that is watched as it goes: in steps of time, between which it can be scraped."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from streamfilter.core.clock import MINUTE, SECOND
from streamfilter.core.trades import Trades
from streamfilter.engine.engine import Block, Engine
from streamfilter.engine.events.event import Event
from streamfilter.engine.events.log import EventLog
from streamfilter.monitor.metrics import Scrape
from streamfilter.monitor.subject import Hearing
from streamfilter.monitor.tally import Tally

_LONGEST_LULL = 30 * MINUTE  # of all symbols at once; the rest of a night is jumped over


class Paced:
    """Its rows are those of any other replay. A silence is raised while it lasts."""

    def __init__(self, engine: Engine, step: int) -> None:
        self.engine, self.events, self.tally, self.fitted_at = engine, EventLog(), Tally(), dict[tuple[str, str], int]()
        self.step, self.steps, self.raised = step, 0, list[Event]()
        self._now, self._is_over = 0, False

    def blocks(self, batches: Iterable[Trades]) -> Iterator[list[Block]]:
        """`steps` rises with the last list of each step."""
        for trades, ends_step in self._slices(batches):
            found = [self.engine.interrupt(trades.after_outage), *self.engine.process(trades)]
            if ends_step:
                found += self.engine.release()
                for symbol in self.engine.market.tapes if trades.names else ():  # the end of the data is no silence
                    self.engine.hear_until(symbol, self._now)
                self.steps += 1
            yield self._noted(found)
        self._is_over = True
        yield self._noted(self.engine.process_all([]))

    def symbols(self) -> list[str]:
        return sorted(self.engine.market.tapes)

    def hearing(self, symbol: str) -> Hearing:
        tape = self.engine.market.tapes[symbol]
        return Hearing(max(self._now - tape.last, 0) if tape.trades else 0, not self._is_over)

    def health(self) -> dict[str, Any]:
        return {}

    def now(self) -> int:
        return self._now

    def is_ready(self) -> bool:
        return self.steps > 0

    async def has_figures(self) -> None:
        pass

    def _noted(self, found: Iterable[list[Block]]) -> list[Block]:
        self.tally.add(blocks := [block for each in found for block in each])
        self.events.add(events := self.engine.take_events())
        self.raised += events
        return blocks

    def _slices(self, batches: Iterable[Trades]) -> Iterator[tuple[Trades, bool]]:
        last = 0
        for batch in batches:
            yield replace(batch[:0], dropped=batch.dropped, after_outage=batch.after_outage), False
            times, start = np.maximum.accumulate(batch.time), 0
            while start < len(batch):
                if self._now - last > _LONGEST_LULL or not last:
                    self._now = max(self._now, (times.item(start) // self.step + 1) * self.step)
                stop = max(int(times.searchsorted(self._now)), start)
                last = times.item(stop - 1) if stop > start else last
                yield batch[start:stop], stop < len(batch)
                start, self._now = stop, self._now + self.step * (stop < len(batch))
        if last:
            yield Trades.none({}), True


class Backfill:
    """Scrapes with their times, as OpenMetrics, which wants all of a metric together."""

    def __init__(self, stack: ExitStack, target: Path) -> None:
        self._stack, self._target, self._parts = stack, target, dict[str, IO[str]]()

    def scrape(self, paced: Paced) -> None:
        scrape = Scrape(paced)
        for symbol in paced.symbols():
            scrape.add(symbol)
        for family in scrape.families():
            if family.name not in self._parts:
                part = tempfile.TemporaryFile("w+", encoding="utf-8", newline="", dir=self._target.parent)  # noqa: SIM115
                self._parts[family.name] = self._stack.enter_context(part)
                part.write(family.heading(is_open_metrics=True))
            self._parts[family.name].writelines(family.lines(f" {paced.now() / SECOND:.3f}\n"))

    def finish(self) -> None:
        with self._target.open("w", encoding="utf-8", newline="") as file:
            for part in self._parts.values():
                part.seek(0)
                shutil.copyfileobj(part, file)
            file.write("# EOF\n")
