"""How long to wait before trying again."""

import random


class Backoff:
    """Pauses in seconds, which double from one failure to the next."""

    def __init__(self, first: float, longest: float) -> None:
        self._first, self._longest, self._next = first, longest, first
        self.failures = 0  # in a row

    def pause(self) -> float:
        self.failures += 1
        pause, self._next = self._next, min(2 * self._next, self._longest)
        return pause * random.uniform(0.5, 1.0)  # so that many daemons do not return together

    def reset(self, at_most: float = 0.0) -> None:
        """After a success the pauses begin again; after part of one, from no more than `at_most`."""
        self.failures, self._next = 0, min(self._next, max(at_most, self._first))
