"""What is being watched: a daemon, or a replay."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from streamfilter.engine.engine import Engine
from streamfilter.engine.events.log import EventLog
from streamfilter.monitor.tally import Tally

_REACH = 1.96  # sds, for 95%


class Hearing(NamedTuple):
    silence: int
    is_up: bool  # its feed is connected


class Subject(Protocol):
    tally: Tally

    @property
    def engine(self) -> Engine: ...

    @property
    def events(self) -> EventLog: ...

    @property
    def fitted_at(self) -> Mapping[tuple[str, str], int]: ...

    def symbols(self) -> list[str]: ...

    def hearing(self, symbol: str) -> Hearing: ...

    def health(self) -> dict[str, Any]:
        """Empty for a replay."""

    def now(self) -> int: ...

    def is_ready(self) -> bool: ...

    async def has_figures(self) -> None:
        """Waits until it has."""


def band(value: float, state_sd: float, stream: str) -> tuple[float, float]:
    """Of an intensity, which is the mean of a lognormal; or of a volatility, whose square is."""
    sd, power = min(state_sd, 20.0), 0.5 if stream == "ticks" else 1.0
    middle, reach = value * math.exp(-power * sd**2 / 2), math.exp(power * _REACH * sd)
    return middle / reach, middle * reach
