"""The latent process of a league: each team's attack and defence, of which a match's signal is a linear function."""

from typing import NamedTuple

import numpy as np


class Strengths(NamedTuple):
    """Zero-mean AR(1)s, all attacks before all defences, and the matches that see them."""

    phi: np.ndarray
    stationary: np.ndarray  # covariance
    home: np.ndarray  # the team's number, by match
    away: np.ndarray
    rounds: np.ndarray
    level: np.ndarray  # of each match's signal: (drift, scale), as in a Skellam model

    def loadings(self, matches: slice) -> np.ndarray:
        """Two rows for each match."""
        home, away, teams = self.home[matches], self.away[matches], len(self.phi) // 2
        rows, every = np.zeros((len(home), 2, 2 * teams)), np.arange(len(home))
        rows[every, :, home], rows[every, :, teams + away] = (0.5, 0.5), (-0.5, -0.5)
        rows[every, :, away], rows[every, :, teams + home] = (-0.5, 0.5), (0.5, -0.5)
        return rows.reshape(-1, 2 * teams)

    def moved(self, mean: np.ndarray, covariance: np.ndarray, rounds: int) -> tuple[np.ndarray, np.ndarray]:
        kept = self.phi**rounds
        return kept * mean, self.stationary + (covariance - self.stationary) * kept * kept[:, None]
