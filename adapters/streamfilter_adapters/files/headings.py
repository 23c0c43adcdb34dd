"""What the headings of a table mean, and whether it holds trades at all."""

import re
from collections.abc import Sequence
from functools import lru_cache

# By role, the likeliest first. Compared without case, blanks, punctuation or a unit.
_HEADINGS = {
    "time": "time timestamp datetime tsevent tradetime transacttime exchangetime exchangetimestamp timeexchange "
    "participanttimestamp siptimestamp executiontime exectime executedat timem ts dt createdtime createdat "
    "eventtime unixtime unixtimestamp unix epoch localtime tsrecv",
    "date": "date tradedate day",
    "symbol": "symbol ticker sym symroot instrument instid instrumentname pair productid product symbolid ric security",
    "price": "price tradeprice px prc execprice lastprice lastpx last",
    "size": "size qty quantity tradevolume tradesize sz shares lastsize lastqty "
    "baseamount baseqty basevolume volume vol amount",
    "id": "id tradeid trdmatchid aggtradeid execid tid",
    "side": "side takerside aggressorside aggressor",
    "condition": "condition cond conditions salecondition trscond",
}
_UNIT = re.compile(r"\s*[/(\[].*|[ _-](utc|gmt|s|ms|us|ns|millis|micros|nanos|usd|usdt|eur)$")
PLAIN = ("time", "symbol", "price", "size")


@lru_cache(maxsize=1024)
def bare(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", _UNIT.sub("", heading.strip().lower()))


def roles_named(header: Sequence[str]) -> dict[str, list[int]]:
    """By role, the positions of its likeliest heading. A heading that is the role itself comes before all."""
    exact, names, found = [name.strip().lower() for name in header], list(map(bare, header)), {}
    for role, headings in _HEADINGS.items():
        if role in exact:
            found[role] = [at for at, name in enumerate(exact) if name == role]
        elif best := next((each for each in headings.split() if each in names), None):
            found[role] = [at for at, name in enumerate(names) if name == best]
    return found


def what_else(header: Sequence[str]) -> str | None:
    """What a table with these headings holds, if that is known not to be trades."""
    names = set(map(bare, header))
    if {"open", "high", "low"} <= {name.removesuffix("price") for name in names} or {"o", "h", "l", "c"} <= names:
        return None if set(PLAIN) <= names else "candles"
    if "issnapshot" in names:
        return "order book updates"
    has_quotes = any("bid" in name for name in names) and any(re.search("ask|offer|ofr", name) for name in names)
    return "quotes" if has_quotes and not names & {"price", "tradeprice"} else None


def what_else_unnamed(sample: Sequence[Sequence[str]]) -> str | None:
    """Likewise from the first rows: a time, and then open, high, low and close, or a bid and an ask."""
    try:
        rows = [[float(cell.replace(",", ".")) for cell in row[1:5]] for row in sample]
    except ValueError:
        return None
    if all(len(x) == 4 and x[1] >= max(x[0], x[3]) and min(x[0], x[3]) >= x[2] > x[1] / 10 for x in rows):
        return "candles"
    return "quotes" if len(rows) > 1 and all(len(x) > 1 and x[0] <= x[1] < 1.02 * x[0] for x in rows) else None
