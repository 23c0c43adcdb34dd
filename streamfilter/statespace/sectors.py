"""Which series belong to which sector."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamfilter.core.errors import InputError
from streamfilter.core.settings import MOST_SECTORS


def sector_labels(given: Any, names: Sequence[str]) -> tuple[str | None, ...]:
    """A label or None for each series, from such a list, from {label: members}, or from a list of members."""
    if given is None or (isinstance(given, tuple | list) and not given):
        return (None,) * len(names)
    if isinstance(given, str) or not hasattr(given, "__len__"):
        raise InputError(f"sectors must be a label for each series, or map labels to lists of series, not {given!r}")
    if hasattr(given, "index") and hasattr(given, "to_dict") and set(map(str, given.index)) == set(names):
        by_name = {str(name): label for name, label in given.to_dict().items()}  # a pandas Series
        given = [by_name[name] for name in names]
    if not isinstance(given, Mapping):
        given = given.to_pylist() if hasattr(given, "to_pylist") else list(given)
        if not any(np.ndim(entry) or isinstance(entry, set) for entry in given):
            if len(given) != len(names):
                raise InputError(f"sectors has {len(given)} labels for {len(names)} series")
            return tuple(None if label is None or str(label) in ("nan", "<NA>") else str(label) for label in given)
        given = dict(enumerate(given))
    places, labels = {name: j for j, name in enumerate(names)}, dict[int, str]()
    for label, members in given.items():
        if isinstance(members, str) or not hasattr(members, "__iter__"):
            raise InputError(f"sector {label!r} must be a list of series, not {members!r}")
        for member in members:
            j = places.get(str(member), member)
            if not isinstance(j, int | np.integer) or not 0 <= j < len(names):
                raise InputError(f"sector {label!r} names {member!r}, which is not one of the series")
            if labels.setdefault(int(j), str(label)) != str(label):
                raise InputError(f"series {names[int(j)]} is in two sectors, {labels[int(j)]!r} and {label!r}")
    return tuple(labels.get(j) for j in range(len(names)))


def sector_names(labels: Sequence[str | None]) -> tuple[str, ...]:
    """In the order of their first members."""
    found = tuple(dict.fromkeys(label for label in labels if label is not None))
    if len(found) > MOST_SECTORS:
        raise InputError(f"there can be at most {MOST_SECTORS} sectors, not {len(found)}")
    return found


def unidentified(labels: Sequence[str | None]) -> dict[str, str]:
    """Sectors whose factor a fit could not tell from another, and why."""
    sizes = Counter(label for label in labels if label is not None)
    causes = {
        len(labels): "holds every series, so it is the market",
        1: "has one series, so it is that one's own factor",
    }
    return {label: causes[size] for label, size in sizes.items() if size in causes}
