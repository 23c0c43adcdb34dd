"""The one error that users can mend, and how messages list things."""

from collections.abc import Sequence


class InputError(ValueError):
    """Bad input or usage. Commands print the message and exit with code 2."""


def some(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:5])) + (f" and {len(items) - 5:,} more" if len(items) > 5 else "")


def require_version(path: object, version: object, latest: int) -> None:
    if type(version) is not int or not 1 <= version <= latest:
        raise InputError(f"{path}: format version {version!r} is from a later release; this one reads up to {latest}")
