"""Prometheus's text formats. The client library is too slow for a hundred samples a symbol."""

from collections.abc import Iterable
from functools import lru_cache, partial
from typing import NamedTuple


class Family(NamedTuple):
    kind: str
    name: str
    description: str
    samples: Iterable[tuple[str, float]]  # what follows the name, which is any suffix and the labels; and the value
    written: bytes | bytearray = b""  # further samples, as whole lines

    def heading(self, is_open_metrics: bool) -> bytes:
        name = f"streamfilter_{self.name}{'_total' * (self.kind == 'counter' and not is_open_metrics)}"
        return f"# HELP {name} {self.description}\n# TYPE {name} {self.kind}\n".encode()

    def lines(self, start: str = "") -> bytes | bytearray:
        name = f"streamfilter_{self.name}{'_total' * (self.kind == 'counter')}{start}"
        text = "".join([f"{name}{rest} {float(value)!r}\n" for rest, value in self.samples])
        for ours, theirs in (
            (("nan", "NaN"), ("inf", "+Inf"), ("-inf", "-Inf")) if "nan\n" in text or "inf\n" in text else ()
        ):
            text = text.replace(f" {ours}\n", f" {theirs}\n")
        return self.written + text.encode() if text else self.written


gauge, counter, histogram = (partial(Family, kind) for kind in ("gauge", "counter", "histogram"))


@lru_cache(maxsize=2**15)
def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace("\n", "\\n").replace('"', '\\"') + '"'


def labelled(**labels: str) -> str:
    return "{" + ",".join(f"{name}={quoted(text)}" for name, text in sorted(labels.items())) + "}"
