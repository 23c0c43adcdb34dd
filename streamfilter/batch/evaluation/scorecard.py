"""A stream's rows go in; its figures come out, beside its baselines'."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamfilter.batch.evaluation.baselines import Baseline, Columns, Walk
from streamfilter.batch.evaluation.figures import Figures, Residuals
from streamfilter.batch.evaluation.serial import SerialSums
from streamfilter.batch.evaluation.targets import misses

_MOST_GAIN_LAGS = 256


class StreamScorecard:
    def __init__(self, stream: str, baselines: Mapping[str, Baseline], random: np.random.Generator) -> None:
        self._stream, self._rows, self._walk = stream, 0, Walk(stream, baselines, random)
        self._model, self._baselines = Figures(), {name: Figures() for name in baselines}
        self._gains = {name: SerialSums(_MOST_GAIN_LAGS) for name in baselines}

    def add(self, columns: Columns) -> None:
        """A block has one tick size and one resolution, and is warm-up throughout or not at all."""
        self._rows += len(columns["value"])
        if not columns["warmup"][0]:
            self._model.add(Residuals(columns["logscore"], columns["pit"], columns["pearson"]))
        for part, forecasts in self._walk.take(columns):
            for name, residuals in forecasts.items():
                self._baselines[name].add(residuals)
                self._gains[name].add(columns["logscore"][part] - residuals.logscore)

    def summary(self, model: dict[str, Any] | None) -> dict[str, Any]:
        found: dict[str, Any] = {"rows": self._rows, "warmup_rows": self._rows - self._model.count, "model": model}
        found |= self._model.summary() | {"baselines": {name: self._baseline(name) for name in self._baselines}}
        cause = "the warm-up never ended" if self._rows else "no observations"
        note = None if self._model.count else f"no row to score: {cause}"
        return without_nan(found | {"misses": misses(self._stream, found), "note": note})

    def _baseline(self, name: str) -> dict[str, Any]:
        found, gains, last = self._baselines[name].summary(), self._gains[name], self._walk.forecasters.get(name)
        return found | {
            "model": last.describe() if last else None,
            "misses": misses(self._stream, found),
            "gain": gains.mean() if gains.count else None,
            "gain_stderr": gains.stderr(),
        }


def without_nan(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: without_nan(value) for key, value in data.items()}
    return None if isinstance(data, float) and not math.isfinite(data) else data
