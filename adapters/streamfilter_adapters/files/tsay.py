"""The TAQ extracts of R. S. Tsay's books: date, hour, minute, second, price and size, separated by blanks.

The clock is New York's, and the symbol is in the name: taq-SYMBOL-t-….txt.
"""

import re
from pathlib import PurePath

import numpy as np

from streamfilter.core.clock import SECOND
from streamfilter_adapters.files.sheet import Sheet
from streamfilter_adapters.files.table import Columns, Table

_FIELDS = ("date", "hour", "minute", "second", "price", "size")


class Tsay(Table):
    format, is_us_stock = "tsay", True

    @classmethod
    def fits(cls, sheet: Sheet) -> bool:
        return sheet.has(*_FIELDS)

    def positions(self) -> dict[str, int]:
        if self.fits(self.sheet):
            return self.sheet.find(**{name: name for name in _FIELDS}, time="hour", symbol="symbol")
        return self.sheet.by_place(**{name: at for at, name in enumerate(_FIELDS)}, time=1)

    def named_symbol(self) -> str:
        named = re.match(r"taq-(.+?)-t-", self.input.name, re.IGNORECASE)
        return (named[1] if named else PurePath(self.input.name).stem).upper()

    def read_times(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        midnights, present = self.times.dates.midnights(columns["date"])
        clocks = np.zeros(len(present))
        for name, limit in (("hour", 24), ("minute", 60), ("second", 60)):
            (values,) = self.numbers.read(columns[name])
            columns[name].require(~((values < 0) | (values >= limit)), f"is not from 0 to {limit - 1}")
            clocks, present = 60 * clocks + np.nan_to_num(values), present & ~np.isnan(values)
        return self.times.after_midnight(columns["hour"], midnights, np.rint(clocks * SECOND).astype(np.int64), present)
