"""Adapters are found through entry points, so that the core imports none of them."""

from functools import cache
from importlib.metadata import entry_points
from typing import Any

from streamfilter.core.errors import InputError


def readers() -> list[Any]:
    return sorted((point.load() for point in entry_points(group="streamfilter.readers")), key=lambda kind: kind.rank)


@cache
def venue(name: str) -> Any:
    return _feed("streamfilter.venues", name)


def archive(name: str) -> Any:
    return _feed("streamfilter.archives", name)


def _feed(group: str, name: str) -> Any:
    if name not in (points := entry_points(group=group)).names:
        raise InputError(f"unknown feed {name!r}; there is: {', '.join(sorted(points.names))}")
    return points[name].load()
