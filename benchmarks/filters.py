"""Time per event of each filter beside the scalar peer, on one core, with its error against the exact grid."""

import os
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import streamfilter as sf
from scalar_peer import scalar_bootstrap

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from grid import grid_filter

EVENTS, SCORED, ROUNDS, PARTICLES = 20_000, 10_000, 7, 1024
SCD = sf.SCD(level=0.0, phi=0.98, sigma=0.11, shape=0.97)
MODELS = {
    "SCD": SCD,
    "Counts": sf.Counts(level=1.6, phi=0.6, sigma=0.4),
    "Skellam": sf.Skellam(level=0.0, phi=0.998, sigma=0.02, zero=0.3),
    "Skellam, shared": sf.Skellam(level=0.0, phi=0.998, sigma=0.02, zero=0.3, shared=True),
}
Run = Callable[[np.ndarray], tuple[np.ndarray, float]]


def peer(xs: np.ndarray) -> tuple[np.ndarray, float]:
    return scalar_bootstrap(xs, SCD.level, SCD.phi, SCD.sigma, SCD.shape, PARTICLES, np.random.default_rng(0))


def ours(name: str, method: str, ys: np.ndarray) -> tuple[np.ndarray, float]:
    rows = MODELS[name].filter(method, PARTICLES).run(ys)
    return rows.state_mean, rows.loglik


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    data = {name: model.simulate(EVENTS, seed=1).astype(float) for name, model in MODELS.items()}
    runs: dict[tuple[str, str], Run] = {("SCD", "scalar peer"): peer}
    runs |= {(name, method): partial(ours, name, method) for name in MODELS for method in ("particle", "eis")}
    seconds: dict[tuple[str, str], list[float]] = {case: [] for case in runs}
    for _ in range(1 + ROUNDS):  # interleaved, so that a slow spell hits all alike; the first round compiles
        for case, run in runs.items():
            start = time.perf_counter()
            run(data[case[0]])
            seconds[case].append(time.perf_counter() - start)
    cost = {case: float(np.median(times[1:])) / EVENTS for case, times in seconds.items()}
    exact = {name: grid_filter(model, data[name][:SCORED]) for name, model in MODELS.items()}

    print("| model | filter | µs per event | times the peer | RMSE, posterior sds | log-likelihood error per event |")
    print("|---|---|---|---|---|---|")
    for (name, method), run in runs.items():
        means, loglik = run(data[name][:SCORED])
        rmse = np.sqrt(np.mean(((means - exact[name].state_mean) / exact[name].state_sd) ** 2))
        ratio = f"{cost['SCD', 'scalar peer'] / cost[name, method]:.1f}" if name == "SCD" else ""
        error = (loglik - exact[name].loglik) / SCORED
        print(f"| {name} | {method} | {cost[name, method] * 1e6:.3g} | {ratio} | {rmse:.3f} | {error:+.5f} |")


if __name__ == "__main__":
    main()
