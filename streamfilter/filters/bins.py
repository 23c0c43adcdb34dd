"""What the filters of many count series offer."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamfilter.filters.rows import Rows, Step
from streamfilter.statespace.arrays import as_series


class BinFilter:
    model: Any

    def update(self, counts: ArrayLike, offsets: ArrayLike | None = None) -> Step:
        """Take one bin's counts, one for each series; NaN means missing."""
        table: Any = {name: [counts[name]] for name in counts.keys()} if hasattr(counts, "keys") else None  # type: ignore  # noqa: SIM118
        shifts = None if offsets is None else as_series(offsets, "offsets")[None]
        rows = self.run(table or as_series(counts, "counts")[None], shifts)
        return Step(rows.columns, [rows[name][0] for name in rows.columns])

    def run(self, counts: ArrayLike, offsets: ArrayLike | None = None) -> Rows:
        """Take many bins: the same as `update` on each. A bad count leaves the filter untouched."""
        return self._run(*self.model._sample(counts, offsets))

    def _run(self, ys: np.ndarray, steps: np.ndarray, offsets: np.ndarray) -> Rows:
        raise NotImplementedError
