"""Simulation-based calibration of PMCMC (Talts et al. 2018).

Draw parameters from the prior and data from them. If the sampler is right, the truth's rank among its draws is uniform.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import streamfilter as sf
from streamfilter.core.workers import cores, run_all
from tables import heading, row

SAMPLES, LENGTH, BARS, KEPT, THINNING = 300, 200, 10, 49, 12
STATE = {"level": stats.norm(1, 0.5), "phi": stats.beta(12, 3), "sigma": stats.gamma(8, scale=0.035)}
PRIORS = {sf.SCD: STATE | {"shape": stats.lognorm(0.2)}, sf.Counts: STATE | {"dispersion": stats.gamma(6, scale=0.06)}}


def ranks(kind: Any, seed: int) -> dict[str, int]:
    rng = np.random.default_rng([seed, 1])
    truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS[kind].items()}
    options = {"priors": PRIORS[kind], "chains": 1, "iterations": KEPT * THINNING, "seed": seed}
    draws = kind.fit(kind(**truth).simulate(LENGTH, seed), method="pmcmc", **options).draws
    return {name: int(np.sum(draws[name][0, ::THINNING] < value)) for name, value in truth.items()}


def main() -> None:
    heading("model", "parameter", f"ranks by tenths, of {SAMPLES}", "χ² p-value")
    for kind, priors in PRIORS.items():
        found = [each for _, each in run_all([partial(ranks, kind, seed) for seed in range(SAMPLES)], cores())]
        for name in priors:
            bars = np.bincount([each[name] * BARS // (KEPT + 1) for each in found], minlength=BARS)
            row(kind.__name__, name, " ".join(map(str, bars)), f"{stats.chisquare(bars).pvalue:.2f}")


if __name__ == "__main__":
    import calibrated_posteriors  # workers find its functions by this name

    calibrated_posteriors.main()
