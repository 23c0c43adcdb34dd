"""A daemon's state folder, read like a file of trades."""

from collections.abc import Iterator
from dataclasses import replace

from streamfilter.core.trades import Trades
from streamfilter.storage.journal.entries import Faults
from streamfilter.storage.journal.folder import StateFolder
from streamfilter.storage.journal.reader import journal_trades
from streamfilter.storage.journal.versions import Versions
from streamfilter.storage.ticks.reader import Reader


class JournalReader(Reader):
    format = "state"

    progress = 0.0

    def batches(self) -> Iterator[Trades]:
        faults, versions = Faults.none(), Versions(folder := StateFolder(self.input.path).checked())
        calendars = {symbol: listing.calendar for symbol, listing in versions.listings.items()}
        for self.progress, trades in journal_trades(folder, versions.first_segment, calendars, faults):
            yield replace(trades, calendars=calendars)
        self.assumed.update(f"an outage, as {cause}" for cause in faults.damaged_records)
