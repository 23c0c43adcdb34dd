"""Running totals of the rows, for a replay's summary."""

from collections import defaultdict
from typing import Any

import numpy as np

from streamfilter.engine.engine import Block, Engine
from streamfilter.kernels.jit import kernel
from streamfilter.market.observe import STREAMS


@kernel
def _add_up(pearson: np.ndarray, logscores: np.ndarray, totals: np.ndarray) -> None:
    """Row by row, so that the rounding does not depend on how they were batched."""
    first, second, scores = totals[1], totals[2], totals[3]
    for i in range(len(pearson)):
        first, second, scores = first + pearson[i], second + pearson[i] * pearson[i], scores + logscores[i]
    totals[0], totals[1], totals[2], totals[3] = totals[0] + len(pearson), first, second, scores


class Scores:
    def __init__(self) -> None:
        self._totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(4))

    def add(self, blocks: list[Block]) -> None:
        for symbol, stream, columns in blocks:
            if not columns["warmup"][0]:  # a block has one set of parameters
                _add_up(columns["pearson"], columns["logscore"], self._totals[symbol, stream])

    def of(self, symbol: str, engine: Engine) -> dict[str, dict[str, Any]]:
        """By stream. The means leave out the warm-up; intensity, volatility and model are the last ones."""
        scores = {}
        for stream in STREAMS:
            if row := engine.latest.get((symbol, stream)):
                count, pearson, squares, logscore = self._totals[symbol, stream].tolist()
                rows = engine.market.tapes[symbol].observations[stream]
                scores[stream] = {
                    "rows": rows,
                    "warmup_rows": rows - int(count),
                    "pearson_mean": pearson / count if count else None,
                    "pearson_variance": squares / count - (pearson / count) ** 2 if count else None,
                    "logscore_mean": logscore / count if count else None,
                    "intensity": row["intensity"],
                    "volatility": row.get("volatility"),
                    "model": engine.model_of(symbol, stream),
                }
        return scores
