"""Any table whose headings tell its time, price and size, such as the plain time,symbol,price,size[,side][,id]."""

from streamfilter.storage.ticks.inputs import Input
from streamfilter.storage.ticks.reader import Reading
from streamfilter_adapters.files import headings
from streamfilter_adapters.files.table import Table


class AnyTable(Table):
    format, also = "csv", ("parquet", "arrow", "json")
    rank = 100  # last: it takes any file, and says what is wrong with it

    @classmethod
    def recognises(cls, source: Input, reading: Reading) -> bool:
        return True

    def positions(self) -> dict[str, int]:
        sheet, self.format = self.sheet, self.sheet.container
        if "price" not in self.reading.columns:
            self.refuse_as(
                headings.what_else(sheet.header) if sheet.header else headings.what_else_unnamed(sheet.sample)
            )
        found, self.series = super().positions(), "a table of no known vendor"
        if not sheet.has("id") and (sheet.has("exchange") or sheet.has("ex")):
            found.pop("id", None)  # each exchange counts for itself
        return found

    def _chosen(self) -> dict[str, int]:
        found = super()._chosen()
        if header := self.sheet.header:
            renamed = [f"{role} is {header[at]!r}" for role, at in found.items() if headings.bare(header[at]) != role]
            self.assumed.update([", ".join(renamed)] if renamed else [])
        return found
