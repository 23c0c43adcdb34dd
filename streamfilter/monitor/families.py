"""Metrics as plain samples, and their encoding in pieces, between which the daemon can take trades."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

_AT_ONCE = 24  # samples
_END = b"# EOF\n"  # of OpenMetrics


class Family(NamedTuple):
    kind: Any
    name: str
    description: str
    labels: list[str]
    samples: Iterable[tuple[Any, ...]]  # label values, and then the arguments of the kind's `add_metric`


gauge, counter = partial(Family, GaugeMetricFamily), partial(Family, CounterMetricFamily)


class _Alone(Collector):
    def __init__(self, metric: Metric) -> None:
        self._metric = metric

    def collect(self) -> list[Metric]:
        return [self._metric]


def encoded(families: Iterable[Family], last: Collector, encode: Callable[[Any], bytes]) -> Iterator[bytes]:
    for kind, name, description, labels, samples in families:
        remaining, is_first = iter(samples), True
        while (part := list(islice(remaining, _AT_ONCE))) or is_first:
            metric = kind(f"streamfilter_{name}", description, labels=labels)
            for sample in part:
                metric.add_metric(sample[: len(labels)], *sample[len(labels) :])
            text = encode(_Alone(metric)).removesuffix(_END)
            yield text if is_first else text.split(b"\n", 2)[2]  # without its help and type
            is_first = False
    yield encode(last)
