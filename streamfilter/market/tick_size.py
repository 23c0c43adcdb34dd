"""Inferring the tick size from prices alone.

The tick is the coarsest round number on which the prices lie. Off-exchange prints fall between ticks, so once
there are enough moves to tell, most prices suffice. Then a fair share of the moves must also go from the grid to
the grid, or a price that mostly rests on 13.90 would suggest a tick of 0.10.
"""

import math

import numpy as np

from streamfilter.core.snapshots import Saved

_CANDIDATES = np.unique(
    [float(f"{digits}e{power}") for power in range(-40, 30) for digits in (1, 2, 2.5, 5)]
    + [2.0**-power for power in range(1, 11)]
)[::-1]
_ENOUGH_MOVES = 30
_SHARE_OF_TRADES, _SHARE_OF_MOVES = 0.8, 0.15
_FIRST_LOOK, _PATIENCE, _SAMPLE = 50, 200, 3200  # trades


def infer_tick(prices: np.ndarray) -> float:
    jumps = np.abs(np.diff(prices))
    moves = np.flatnonzero(jumps > 1e-12 * prices[1:])
    typical = np.median(prices)
    coarsest = min(jumps.max() * 1.05, typical) if len(moves) else typical / 100
    for tick in _CANDIDATES[(coarsest >= _CANDIDATES) & (typical * 1e-10 <= _CANDIDATES)]:
        # The second term forgives prices that were once stored as float32.
        on_grid = np.abs(prices / tick - np.rint(prices / tick)) < 1e-4 + min(6e-8 * typical / tick, 0.02)
        if not len(moves):  # a price that never moved shows only its decimals
            fits = on_grid[0] and f"{tick:e}".startswith("1.000000")
        elif len(moves) < _ENOUGH_MOVES:
            fits = on_grid.all()
        else:
            fits = on_grid.mean() >= _SHARE_OF_TRADES
            fits = fits and (on_grid[moves] & on_grid[moves + 1]).mean() >= _SHARE_OF_MOVES
        if fits:
            return float(tick)
    # On no grid, such as adjusted prices: fine enough that rounding does not matter.
    return float(f"1e{math.floor(math.log10(min(np.median(jumps[moves]), typical) if len(moves) else coarsest)) - 1}")


class TickFinder(Saved):
    """Looks at fixed counts of trades, so that the answer does not depend on how they were batched."""

    _SAVED = ("tick", "settled", "_prices", "_next_look")

    def __init__(self, known: float | None) -> None:
        self.tick = known
        self.settled = known is not None
        self._prices = np.empty(0)
        self._next_look = _FIRST_LOOK

    def room(self) -> int | None:
        """How many more trades come before the next look."""
        return None if self.settled else self._next_look - len(self._prices)

    def add(self, prices: np.ndarray) -> None:
        if self.settled:
            return
        self._prices = np.concatenate((self._prices, prices))
        if len(self._prices) < self._next_look:
            return
        enough = np.count_nonzero(np.diff(self._prices)) >= _ENOUGH_MOVES
        if enough or len(self._prices) >= _PATIENCE:
            self.tick = infer_tick(self._prices)
        if len(self._prices) < _SAMPLE:
            self._next_look *= 2
        elif enough:
            self.settled, self._prices = True, np.empty(0)
        else:  # keep the few moves, and make room for more
            self._prices = self._prices[np.diff(self._prices, prepend=0.0) != 0]

    def best_guess(self) -> float | None:
        return self.tick or (infer_tick(self._prices) if len(self._prices) else None)
