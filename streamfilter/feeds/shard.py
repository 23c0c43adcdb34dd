"""Which daemon takes which symbols."""

import zlib
from typing import NamedTuple, Self

MOST_SHARDS = 1024


class Shard(NamedTuple):
    number: int  # from 1
    of: int

    @classmethod
    def parsed(cls, text: str) -> Self:
        number, _, count = text.partition("/")
        if not (
            number.strip().isdecimal() and count.strip().isdecimal() and 1 <= int(number) <= int(count) <= MOST_SHARDS
        ):
            raise ValueError(f"{text!r} is not a shard such as 2/4, the second of four")
        return cls(int(number), int(count))

    @classmethod
    def holding(cls, symbol: str, count: int) -> Self:
        return cls(zlib.crc32(symbol.encode()) % count + 1, count)
