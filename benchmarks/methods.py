"""Smooth-particle likelihood, PMCMC and eigen-factors at the papers' sizes, on one core, beside `particles`."""

from collections.abc import Sequence

import numpy as np

import designs
import streamfilter as sf
from peer import Peer, keep_to_one_core
from streamfilter.inference.bayes.convergence import effective_size
from tables import heading, row, timed

IBM = sf.SCD(-0.154, 0.979, 0.013**0.5, 0.970)
FIRST_4000 = sf.SCD(0.107, 0.926, 0.027**0.5, 0.932)


def smooth_particles(peer: Peer) -> None:
    waits = IBM.simulate(52_144, seed=0)
    sf.SCD.fit(waits[:500], method="smooth-pf")
    seconds, fit = timed(lambda: sf.SCD.fit(waits, method="smooth-pf", particles=2000))
    twice, ours = timed(lambda: fit.model.loglik(waits, 2000, method="smooth-pf"))
    peer("likelihood", fit.params, waits[:100], 2000)
    once, theirs = peer("likelihood", fit.params, waits, 2000)
    heading("our whole fit, s", "one likelihood, s", "one of `particles`, s", "ratio", "theirs less ours")
    row(f"{seconds:.1f}", f"{twice / 2:.2f}", f"{once:.1f}", f"{2 * once / twice:.1f}", f"{theirs - ours:+.1f}")


def pmcmc(peer: Peer) -> None:
    waits = FIRST_4000.simulate(4000, seed=0)
    sf.SCD.fit(waits[:500], method="pmcmc", iterations=10, warmup=10)
    seconds, fit = timed(lambda: sf.SCD.fit(waits, method="pmcmc", jobs=1))
    rate = min(fit.ess.values()) / seconds
    heading(
        "sampler", "particles", "draws", "seconds", "fewest effective draws", "per second", "ours over it", "mean φ"
    )
    figures = f"{seconds:.1f}", f"{min(fit.ess.values()):.0f}", f"{rate:.3g}", 1, f"{fit.model.phi:.3f}"
    row("ours", fit.particles, fit.draws["phi"].size, *figures)
    covariance = np.cov([draws.ravel() for draws in fit.draws.values()])
    for particles, iterations in ((300, 700), (1000, 500)):
        seconds, draws = peer("posterior", fit.params, covariance, waits, particles, iterations)
        fewest = min(effective_size(np.array([each])) for each in draws.values())
        figures = f"{seconds:.0f}", f"{fewest:.0f}", f"{fewest / seconds:.3g}", f"{rate * seconds / fewest:,.0f}"
        row("`particles`", particles, iterations, *figures, f"{np.mean(draws['phi']):.3f}")


def eigen_factors() -> None:
    counts = designs.market(500, sectors=10, seed=0).simulate(10_000)
    heading("lags", "fit, s", "sectors, s")
    for lags in (5, 15):
        seconds, fit = timed(lambda: sf.EigenFactors.fit(counts, lags=lags, period=75))  # noqa: B023
        row(lags, f"{seconds:.1f}", f"{timed(fit.sectors)[0]:.1f}")
    heading("bins of 200 symbols in 10 sectors", "samples of 10 with every sector right")
    for bins in (500, 3000):
        markets = {seed: designs.market(200, sectors=10, seed=seed) for seed in range(10)}
        found = {seed: sf.EigenFactors.fit(market.simulate(bins, seed)).sectors() for seed, market in markets.items()}
        row(bins, sum(_groups(found[seed]) == _groups(market.sectors) for seed, market in markets.items()))


def _groups(labels: Sequence[object]) -> set[frozenset[int]]:
    return {frozenset(i for i, own in enumerate(labels) if own == label) for label in set(labels) - {None}}


if __name__ == "__main__":
    keep_to_one_core()
    smooth_particles(particles := Peer("particles"))
    pmcmc(particles)
    eigen_factors()
