"""Trades from any other source, as one JSON object a line on standard input."""

from collections.abc import Sequence

import msgspec

from streamfilter.core.trades import NO_ID, REGULAR
from streamfilter.feeds.venue import STDIN, Id, Trade, Venue, decoder
from streamfilter_adapters.venues.times import from_iso


class _Line(msgspec.Struct):
    time: int | float | str
    symbol: str
    price: float
    size: float
    id: Id | None = None


_decode = decoder(_Line)


def _nanoseconds(time: int | float | str) -> int:
    if isinstance(time, str):
        return from_iso(time)
    per_unit = 10**9 if time < 1e11 else 10**6 if time < 1e14 else 10**3 if time < 1e17 else 1
    if isinstance(time, int) or per_unit == 1:
        return int(time) * per_unit
    return round(time * (per_unit // 1000)) * 1000  # a float's digits end at the microsecond


class JsonLines(Venue):
    name, example, spelling, most_symbols = "stdin", "BTCUSDT", r".{1,100}", 20_000
    url = STDIN
    keeps_case = True

    def read(self, frame: bytes) -> Sequence[Trade]:
        if not frame.strip():
            return ()
        line = _decode(frame.removeprefix(b"\xef\xbb\xbf"))
        number = NO_ID if line.id is None else line.id
        return [(line.symbol, _nanoseconds(line.time), line.price, line.size, number, REGULAR)]
