"""Prometheus's text formats. The client library is too slow for a hundred samples a symbol."""

from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from itertools import islice
from typing import NamedTuple

_AT_ONCE = 200  # samples, between which the daemon can take trades


class Family(NamedTuple):
    kind: str
    name: str
    description: str
    samples: Iterable[tuple[str, float]]  # what follows the name, which is any suffix and the labels; and the value
    written: Iterable[str] = ()  # further samples, as whole lines

    def heading(self, is_open_metrics: bool) -> str:
        name = f"streamfilter_{self.name}{'_total' * (self.kind == 'counter' and not is_open_metrics)}"
        return f"# HELP {name} {self.description}\n# TYPE {name} {self.kind}\n"

    def lines(self, ending: str = "\n") -> Iterator[str]:
        name, samples = f"streamfilter_{self.name}{'_total' * (self.kind == 'counter')}", iter(self.samples)
        while part := list(islice(samples, _AT_ONCE)):
            text = "".join([f"{name}{rest} {float(value)!r}{ending}" for rest, value in part])
            if f"inf{ending}" in text or f"nan{ending}" in text:
                for ours, theirs in (("nan", "NaN"), ("inf", "+Inf"), ("-inf", "-Inf")):
                    text = text.replace(f" {ours}{ending}", f" {theirs}{ending}")
            yield text
        written = iter(self.written)
        while text := "".join(islice(written, _AT_ONCE)):
            yield text.replace("\n", ending)


gauge, counter, histogram = (partial(Family, kind) for kind in ("gauge", "counter", "histogram"))


@lru_cache(maxsize=2**15)
def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace("\n", "\\n").replace('"', '\\"') + '"'


def labelled(**labels: str) -> str:
    return "{" + ",".join(f"{name}={quoted(text)}" for name, text in sorted(labels.items())) + "}"


def encoded(families: Iterable[Family], is_open_metrics: bool) -> Iterator[str]:
    for family in families:
        yield family.heading(is_open_metrics)
        yield from family.lines()
