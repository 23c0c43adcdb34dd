"""The mean and autocovariances of a series that arrives in pieces, in memory that does not grow."""

import math

import numpy as np


class SerialSums:
    def __init__(self, lags: int) -> None:
        self.count, self._lags = 0, lags
        self._origin = 0.0  # the first value; measured from it, a constant series has a variance of exactly 0
        self._sum, self._products = 0.0, np.zeros(lags + 1)
        self._first, self._last = np.empty(0), np.zeros(lags)

    def add(self, values: np.ndarray) -> None:
        if not self.count:
            self._origin = float(values[0])
        values = values - self._origin
        joined = np.concatenate((self._last, values))
        self._products += np.correlate(joined, values)[::-1]
        self._first = np.concatenate((self._first, values[: self._lags - len(self._first)]))
        self._last = joined[-self._lags :].copy()
        self.count, self._sum = self.count + len(values), self._sum + float(values.sum())

    def mean(self) -> float:
        return self._origin + self._sum / self.count

    def autocovariances(self) -> np.ndarray:
        """About the mean and over the count, from lag 0 to as far as the series and the memory reach."""
        lags, mean = np.arange(min(self._lags + 1, self.count)), self._sum / self.count
        unpaired = np.append(0.0, (self._first + self._last[::-1][: len(self._first)]).cumsum())[lags]
        return (self._products[lags] - mean * (2 * self._sum - unpaired) + (self.count - lags) * mean**2) / self.count

    def stderr(self) -> float:
        """Of the mean, by Newey and West (1987) with √count lags, or as many as are kept."""
        if self.count < 2:
            return math.nan
        covariances = self.autocovariances()[: math.isqrt(self.count) + 1]
        weights = 1 - np.arange(len(covariances)) / len(covariances)
        return math.sqrt(max(2 * weights @ covariances - covariances[0], 0.0) / self.count)
