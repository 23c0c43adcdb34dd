"""NYSE's Daily TAQ trades, and the exports of WRDS and others. The clock is New York's."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamfilter_adapters.files.conditions import taq_kinds
from streamfilter_adapters.files.headings import what_else
from streamfilter_adapters.files.sheet import Sheet
from streamfilter_adapters.files.table import Columns, Table

_TELLING_HEADINGS = ("symroot",), ("corr", "cond"), ("corr", "ex"), ("tradecorrectionindicator",)
_CORRECTIONS = ("tradecorrectionindicator", "trcorr", "corr")


class Taq(Table):
    format, is_us_stock = "taq", True

    @classmethod
    def fits(cls, sheet: Sheet) -> bool:
        return any(sheet.has(*names) for names in _TELLING_HEADINGS)

    def positions(self) -> dict[str, int]:
        self.refuse_as(what_else(self.sheet.header or ()))
        found = super().positions() | self.sheet.find(suffix="symsuffix")
        for name in _CORRECTIONS:
            found |= self.sheet.find(correction=name)
        found.pop("id", None)  # each exchange counts for itself
        if "time" in found and self.sheet.first(found["time"]).isdigit() and self.sheet.has("tradevolume"):
            found["digits"] = found["time"]
        return found

    def left_out(self, columns: Columns) -> dict[str, np.ndarray]:
        return {"corrected": self.numbers.read(columns["correction"])[0] > 0} if "correction" in columns else {}

    def read_times(self, columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        if "digits" not in columns:
            return super().read_times(columns)
        # HHMMSS and then 3, 6 or 9 digits. Whatever took it for a number has dropped a leading 0.
        cells = pc.replace_substring_regex(
            columns["time"].trimmed(), r"^(\d?\d)(\d\d)(\d\d)((?:\d{3})*)$", r"\1:\2:\3.\40"
        )
        return self.times.on_days(columns["time"]._replace(cells=cells), self.midnight())

    def read_symbols(self, columns: Columns) -> tuple[list[str], np.ndarray]:
        """BRK B, and the root BRK with the suffix B, are BRK.B."""
        if "symbol" in columns:
            cells = columns["symbol"].cast(columns["symbol"].cells, pa.string(), "is not text")
            if "suffix" in columns:
                cells = pc.binary_join_element_wise(cells, columns["suffix"].trimmed().fill_null(""), " ")
            columns = columns | {"symbol": columns["symbol"]._replace(cells=cells)}
        names, codes = super().read_symbols(columns)
        return [".".join(name.split()) for name in names], codes

    def read_kinds(self, columns: Columns) -> np.ndarray | None:
        return taq_kinds(columns["condition"]) if "condition" in columns else None
