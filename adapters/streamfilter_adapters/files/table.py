"""Trades from any table whose columns can be told. A vendor's layout is a subclass that says what differs."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import msgspec
import numpy as np

from streamfilter.core.calendar import Calendar, us_stocks
from streamfilter.core.clock import DAY
from streamfilter.core.errors import InputError
from streamfilter.core.trades import BUY, CALENDARS_KEY, NO_ID, SELL, Trades
from streamfilter.storage.ticks.inputs import Input
from streamfilter.storage.ticks.reader import NotTrades, Reader, Reading
from streamfilter_adapters.files import headings, text
from streamfilter_adapters.files.arrow_sheets import ArrowSheet, ParquetSheet
from streamfilter_adapters.files.cells import BadRows, Column
from streamfilter_adapters.files.conditions import TaqConditions
from streamfilter_adapters.files.dates import is_time_of_day
from streamfilter_adapters.files.delimited import TextSheet
from streamfilter_adapters.files.file_names import date_in, symbol_in
from streamfilter_adapters.files.json_sheet import JsonSheet
from streamfilter_adapters.files.sheet import Block, Sheet
from streamfilter_adapters.files.times import Times
from streamfilter_adapters.files.values import Numbers, read_ids, read_symbols

Columns: TypeAlias = dict[str, Column]
_ALL_BAD = 1000  # so many bad rows and no good one are a wrong layout, which skipping must not hide


@lru_cache(maxsize=1)  # each reader in turn asks about the same file
def sheet_of(source: Input) -> Sheet:
    head = b"" if source.table is not None else source.head(4096)
    if source.table is not None or head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return ArrowSheet(source)
    if head.startswith(b"PAR1"):
        return ParquetSheet(source)
    if source.member and source.member.filename.endswith((".xml", ".rels")):
        raise NotTrades(f"{source.shown}: a spreadsheet or another document: save it as CSV")
    start = head.decode(text.encoding_of(head) or "utf-8-sig", errors="replace")
    return JsonSheet(source) if re.match(r'\s*(\{\s*"|\[\s*[-\d"\[\]{])', start) else TextSheet(source)


class Table(Reader):
    sides = {"buy": BUY, "b": BUY, "1": BUY, "sell": SELL, "s": SELL, "-1": SELL}  # noqa: RUF012
    is_us_stock = False  # and so has New York's hours
    price_scale = 1  # by which the file's prices are too large

    @classmethod
    def recognises(cls, source: Input, reading: Reading) -> bool:
        """The plain layout is itself, whatever other columns it has."""
        sheet = sheet_of(source)
        is_plain = sheet.has(*headings.PLAIN) and not is_time_of_day(sheet.first(sheet.find(time="time")["time"]))
        return bool(reading.format) or (cls.fits(sheet) and not is_plain)

    @classmethod
    def fits(cls, sheet: Sheet) -> bool:
        raise NotImplementedError

    def __init__(self, source: Input, reading: Reading) -> None:
        super().__init__(source, reading)
        self.sheet = sheet_of(source)
        self._wanted = self._chosen()
        if self.price_scale != 1:
            self.assumed.add(f"prices are × {self.price_scale:,}")
        self.calendar = self.hours()
        self.numbers, self._conditions = Numbers(reading.decimal, self.sheet.sample), TaqConditions(self.assumed)
        self.times = Times(reading, reading.timezone or self.zone(), self.assumed)
        self._calendars = self._stored_calendars()
        self._good = self._bad = 0
        self._symbol = ""
        if "symbol" not in self._wanted:
            self._symbol = reading.name or self.named_symbol()
            self.assumed.update([] if reading.name else ["the symbol is from the file's name (see --name)"])

    # What a layout may say for itself.

    def positions(self) -> dict[str, int]:
        """Of the columns, by role."""
        sheet = self.sheet
        if not sheet.header:
            return {}
        found = headings.roles_named(sheet.header)
        for role in (role for role in found if len(found[role]) > 1 and role not in self.reading.columns):
            if role in (*headings.PLAIN, "id"):
                raise InputError(
                    f"{self._where()}: the column {role} appears twice: choose one with --columns {role}=N"
                )
            found[role] = []
        chosen = {role: at[0] for role, at in found.items() if at}
        stamped = [at for at in range(sheet.width) if re.match(r"\d{4}-\d\d-\d\d[T ]\d\d:", sheet.first(at))]
        if "time" not in chosen and ("date" in chosen or len(stamped) == 1):
            chosen["time"] = chosen.pop("date") if "date" in chosen else stamped[0]
        return chosen

    def hours(self) -> Calendar:
        return us_stocks(self.reading.timezone) if self.is_us_stock else Calendar()

    def zone(self) -> str | None:
        """Of times without an offset."""
        return None if self.calendar.continuous else self.calendar.timezone

    def named_symbol(self) -> str:
        return "TRADES" if self.input.table is not None else symbol_in(self.input)

    def left_out(self, columns: Columns) -> dict[str, np.ndarray]:
        """By reason, the rows that are not trades to be used."""
        return {}

    def read_times(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        if not self._has_only_clock:
            return self.times.read(columns["time"])
        if "date" not in columns:
            return self.times.on_days(columns["time"], self.midnight())
        midnights, is_dated = self.times.dates.midnights(columns["date"])
        times, present = self.times.on_days(columns["time"], np.where(is_dated, midnights, midnights.max(initial=DAY)))
        return times, present & is_dated

    def read_prices(self, prices: np.ndarray) -> np.ndarray:
        return prices if self.price_scale == 1 else prices / self.price_scale

    def read_symbols(self, columns: Columns) -> tuple[list[str], np.ndarray]:
        if "symbol" in columns:
            return read_symbols(columns["symbol"])
        return [self._symbol], np.zeros(len(columns["time"].cells), np.int32)

    def read_kinds(self, columns: Columns) -> np.ndarray | None:
        return self._conditions.kinds(columns["condition"]) if "condition" in columns else None

    def read_sides(self, columns: Columns) -> np.ndarray:
        texts, places = columns["side"].distinct()
        words = (unicodedata.normalize("NFKC", each).lower().removesuffix(".0").rstrip(".") for each in texts)
        return np.array([self.sides.get(word, 0) for word in words], np.uint8)[places]

    # The same for all.

    def midnight(self) -> int:
        """For a file whose rows have no date."""
        if (found := self.reading.date or date_in(self.input)) is None:
            raise InputError(f"{self.input.where}: its rows have no date, and its name has none: give --date")
        self.assumed.update([] if self.reading.date else ["the date is from the file's name (see --date)"])
        return found

    def batches(self) -> Iterator[Trades]:
        for block in self.sheet.blocks(self._wanted):
            yield self._without_bad_rows(block)

    def _without_bad_rows(self, block: Block) -> Trades:
        columns, rejects = block
        if rejects and not self.reject:
            raise InputError(f"{rejects[0].file}, {columns['time'].places.unit} {rejects[0].line}: {rejects[0].cause}")
        while True:
            try:
                trades = self._trades(columns)
                break
            except BadRows as bad:
                if not self.reject:
                    raise
                rejects, kept = rejects + bad.rejects(), ~np.isin(columns["time"].rows, bad.rows)
                columns = {role: column.only(kept) for role, column in columns.items()}
        self._good, self._bad = self._good + len(columns["time"].rows), self._bad + len(rejects)
        if rejects and self.reject:
            if not self._good and self._bad >= _ALL_BAD:
                raise InputError(f"{self.input.where}: each of the first {self._bad:,} rows is bad: {rejects[0].cause}")
            self.reject(sorted(rejects))
        return replace(trades, dropped=trades.dropped | {"bad_row": len(rejects)})

    def _trades(self, columns: Columns) -> Trades:
        dropped, kept = {}, np.ones(len(columns["time"].rows), bool)
        for reason, rows in self.left_out(columns).items():
            dropped[reason], kept = int(np.count_nonzero(rows & kept)), kept & ~rows
        if not kept.all():
            columns = {role: column.only(kept) for role, column in columns.items()}
        (names, codes), count = self.read_symbols(columns), len(columns["time"].rows)
        prices, *sizes = self.numbers.read(*(columns[role] for role in ("price", "size") if role in columns))
        ids = read_ids(columns["id"]) if "id" in columns else np.full(count, NO_ID)
        kinds, sides = self.read_kinds(columns), self.read_sides(columns) if "side" in columns else None
        times, timed = self.read_times(columns)  # last, since it remembers the rows that it has seen
        numbers = times, self.read_prices(prices), sizes[0] if sizes else np.ones(count), ids
        trades = Trades(names, codes, *numbers, self.calendar, dropped, kinds, side=sides, calendars=self._calendars)
        if (usable := timed & (codes >= 0)).all():
            return trades
        missing = {"missing_time": int((~timed).sum()), "missing_symbol": int((timed & ~usable).sum())}
        return replace(trades[usable], dropped=dropped | missing)

    def _where(self) -> str:
        return (
            f"{self.input.where}, line {self.sheet.line + 1}" if isinstance(self.sheet, TextSheet) else self.input.where
        )

    def _chosen(self) -> dict[str, int]:
        sheet, given = self.sheet, self.reading.columns
        found = self.positions() | {role: self._position(role, each) for role, each in given.items() if each != "none"}
        found = {role: at for role, at in found.items() if given.get(role) != "none" and at < sheet.width}
        if missing := [role for role in ("time", "price", "size") if role not in found and given.get(role) != "none"]:
            shown = ", ".join(sheet.header or sheet.sample[0])[:200]
            example = ",".join(f"{role}={'NAME' if sheet.header else i}" for i, role in enumerate(missing, 1))
            raise NotTrades(
                f"{self._where()}: missing column{'s' * (len(missing) > 1)} {', '.join(missing)}: found "
                f"{'' if sheet.header else 'no header, but '}{shown!r}; if these are trades, give --columns {example}"
            )
        first = sheet.first(found["time"])
        self._has_only_clock = is_time_of_day(first) or (first.isdigit() and sheet.is_duration(found["time"]))
        unused = ["date"] * (not self._has_only_clock and "hour" not in found) + ["side"] * (not self.reading.sides)
        return {role: at for role, at in found.items() if role not in unused}

    def refuse_as(self, other: str | None) -> None:
        if other:
            raise NotTrades(f"{self.input.where}: it holds {other}, not trades")

    def _position(self, role: str, given: str) -> int:
        header = self.sheet.header or []
        for same in (str, str.casefold):
            if same(given) in (names := [same(name) for name in header]):
                return names.index(same(given))
        if given.isdecimal() and 1 <= int(given) <= self.sheet.width:
            return int(given) - 1
        has = ", ".join(header)[:200] if header else f"{self.sheet.width} columns and no header"
        raise NotTrades(f"{self._where()}: --columns names {given!r} for {role}, but it has {has}")

    def _stored_calendars(self) -> dict[str, Calendar]:
        """A table from `read` remembers them."""
        try:
            return msgspec.json.decode(self.sheet.metadata.get(CALENDARS_KEY, b"{}"), type=dict[str, Calendar])
        except (msgspec.DecodeError, InputError):
            return {}
