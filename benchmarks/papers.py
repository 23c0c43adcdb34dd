"""The papers' designs rerun: our estimates over simulated samples, beside the published figures.

Arguments choose among the tables. Those on real data read the folder $STREAMFILTER_DATA.
"""

import sys
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv

import designs
import streamfilter as sf
from real_files import DATA
from streamfilter.core.workers import cores, run_all
from tables import heading, row


def _one(truth: Any, length: int, seed: int, options: dict[str, str]) -> tuple[bool, dict[str, np.ndarray]]:
    """By parameter: rows of estimates, standard errors, and whether the 95% interval held the truth."""
    fit, found = designs.fit_like(truth, truth.simulate(length, seed), **options), {}
    for name, ends in fit.conf_int().items():
        (low, high), true = np.reshape(ends, (-1, 2)).T, np.ravel(getattr(truth, name))
        found[name] = np.array([np.ravel(fit.params[name]), np.ravel(fit.stderr[name]), (low < true) & (true < high)])
    return fit.converged, found


def repeat(truth: Any, length: int, samples: int, **options: str) -> tuple[str, dict[str, np.ndarray]]:
    """Every sample counts, converged or not. Arrays are (estimate, standard error, covered) × number × sample."""
    results = [
        found for _, found in run_all([partial(_one, truth, length, seed, options) for seed in range(samples)], cores())
    ]
    by_name = {name: np.stack([found[name] for _, found in results], axis=-1) for name in results[0][1]}
    return f"{sum(converged for converged, _ in results)}/{samples}", by_name


def joined(values: Any, digits: int = 3) -> str:
    return " ".join(f"{value:.{digits}f}" for value in np.ravel(values))


def coverage(found: dict[str, np.ndarray]) -> str:
    return f"{np.mean(np.concatenate([covered[stderr != 0] for _, stderr, covered in found.values()])):.1%}"


def scd() -> None:
    heading(
        "T",
        "method",
        "mean of φ, σ, shape",
        "their sds",
        "published sds",
        "median standard errors",
        "coverage",
        "converged",
    )
    for length, by_method in designs.SCD_SDS.items():
        for method, published in by_method.items():
            converged, found = repeat(designs.SCD, length, 500, method=method)
            values, errors, _ = np.concatenate([found[name] for name in ("phi", "sigma", "shape")], axis=1)
            figures = (joined(each, 4) for each in (values.std(axis=1), published, np.nanmedian(errors, axis=1)))
            row(f"{length:,}", method.upper(), joined(values.mean(axis=1)), *figures, coverage(found), converged)


def skellam() -> None:
    heading("stock", "n", "published φ₁ φ₂, σ₁ σ₂, zero", "our means", "our sds", "coverage", "converged")
    for stock, (truth, length) in designs.SKELLAM.items():
        converged, found = repeat(truth, length, 40)
        names = ("phi", "sigma", "zero")
        figures = (
            [getattr(truth, name) for name in names],
            *([of(found[name][0], axis=1) for name in names] for of in (np.mean, np.std)),
        )
        row(
            stock,
            f"{length:,}",
            *(", ".join(joined(part, 4) for part in each) for each in figures),
            coverage(found),
            converged,
        )


def factors() -> None:
    runs = {
        name: repeat(truth, designs.BINS, 100 if truth is designs.POISSON else 30)
        for name, (truth, _) in designs.FACTORS.items()
    }
    heading("parameter", "published estimates, the truth here", "our means", "our sds", "published sds")
    for name, (values, _, _) in runs["Poisson"][1].items():
        ours = joined(getattr(designs.POISSON, name)), joined(values.mean(axis=1)), joined(values.std(axis=1))
        row(name, *ours, designs.POISSON_SDS.get(name, ""))
    weightings = ("blocks", "resampled", "plain")
    heading("design", "converged", "coverage", *(f"sd, {each}" for each in weightings), "published sd")
    for name, (truth, published) in designs.FACTORS.items():
        counts = truth.simulate(designs.BINS)
        sds = (
            np.std([truth.loglik(counts, 50, seed, weights=weights) for seed in range(50)], ddof=1)
            for weights in weightings
        )
        row(name, runs[name][0], coverage(runs[name][1]), *map(joined, sds), published)


def adjusted_durations(path: Path) -> np.ndarray:
    """Positive waits from 09:30 to 16:00, over a linear spline with half-hour knots. 23 November had a long halt."""
    day, second = np.divmod(
        np.unique(pyarrow.csv.read_csv(path)["time"].to_numpy().astype("M8[s]").astype(int)), 86_400
    )
    kept = (second >= 34_200) & (second <= 57_600) & (day != np.datetime64("1990-11-23").astype(int))
    day, second = day[kept], second[kept]
    waits, starts = (each[np.diff(day) == 0] for each in (np.diff(second), second[:-1]))
    basis = np.maximum(1 - np.abs(starts[:, None] - np.arange(34_200, 57_601, 1800)) / 1800, 0)
    return waits / (basis @ np.linalg.lstsq(basis, waits)[0])


def shown(fit: Any) -> str:
    """With variances in place of sigmas, as the papers have them."""
    cells = []
    for parameter, value, stderr, _ in fit._estimates:
        value, stderr = (value**2, 2 * value * stderr) if parameter.name == "sigma" else (value, stderr)
        cells.append(f"{parameter.label.replace('sigma', 'σ²').replace('phi', 'φ')} {value:.4f} ({stderr:.4f})")
    return ", ".join(cells)


def ibm() -> None:
    xs = adjusted_durations(DATA / "papers" / "ibm-1990-trades.csv")
    print(f"\nIBM: T = {len(xs):,}, mean {xs.mean():.3f}, variance {xs.var():.3f} (published: 52,144, 0.999, 1.754)")
    heading("model", "our estimates (standard errors)", "published", "log-likelihood less the SCD's", "published")
    best = sf.SCD.fit(xs).loglik
    for name, (kind, options, published, loglik) in designs.IBM.items():
        fit = kind.fit(xs[:4000] if options.get("method") == "pmcmc" else xs, **options)
        ours = fit.model.loglik(xs) if fit.method in ("qml", "smooth-pf") else fit.loglik
        row(
            name,
            shown(fit),
            published,
            "" if fit.method == "pmcmc" else f"{ours - best:+.0f}",
            f"{loglik + 47_377:+}" if loglik else "",
        )


def _cox(step: float, seed: int) -> tuple[float, ...]:
    fit = sf.Cox.fit(designs.COX.simulate(2000, seed), step=step)
    return fit.model.level + 1, fit.model.phi - 0.3, fit.model.sigma**2 - 0.15, fit.converged


def cox() -> None:
    heading("step", "mean error of level, φ, σ²", "its standard error", "median error", "published bias", "converged")
    for step, published in designs.COX_BIAS.items():
        *errors, converged = np.array([x for _, x in run_all([partial(_cox, step, s) for s in range(200)], cores())]).T
        figures = np.mean(errors, axis=1), np.std(errors, axis=1) / 200**0.5, np.median(errors, axis=1), published
        row(step, *map(joined, figures), f"{converged.sum():.0f}/200")


def football() -> None:
    matches = designs.bundesliga(DATA / "papers" / "bundesliga-2006-2013.csv")
    basic = sf.PanelSkellam.fit(*matches)
    heading("parameter", "ours (standard error)", "published")
    for name, ours in designs.as_published(basic).items():
        row(name, *(f"{value:.4g} ({stderr:.2g})" for value, stderr in (ours, designs.BUNDESLIGA[name])))
    heading("extension", "estimate (standard error)", "likelihood ratio", "p", "published", "notes")
    for name, value, label, published in (
        ("level", True, "level", "0.088 (0.075)"),
        ("zero", True, "zero", ""),
        ("rho", True, "rho", "0.97; ratio 5.96"),
        ("group", designs.LARGE_CLUBS, "group_advantage", "ratio 14.74"),
    ):
        test = (fit := sf.PanelSkellam.fit(*matches, **{name: value})).lr_test(basic)
        ours = f"`{label}` {fit.params[label]:.3f} ({fit.stderr[label]:.3f})"
        row(name, ours, f"{test.statistic:.2f}", f"{test.pvalue:.3f}", published, "; ".join(fit.notes))


def eigen() -> None:
    analyse = partial(sf.EigenFactors.fit, period=5, harmonics=1)
    heading("φ", "sds of the first row", "published", "mean standard errors", "coverage", "rank is 1")
    for phi, published in designs.EIGEN_SDS.items():
        fits = [analyse(designs.one_factor_counts(1500, phi, seed)) for seed in range(1000)]
        values, errors, ends = (
            np.array([[each["level"][0], *each["season"][0]] for each in map(of, fits)])
            for of in (lambda fit: fit.params, lambda fit: fit.stderr, lambda fit: fit.conf_int())
        )
        covered = ((ends[..., 0] < designs.EIGEN_BETA[0]) & (ends[..., 1] > designs.EIGEN_BETA[0])).mean(axis=0)
        right = np.mean([fit.model.rank == 1 for fit in fits])
        row(phi, *map(joined, (values.std(axis=0), published, errors.mean(axis=0), covered)), f"{right:.0%}")
    heading("factors", "n", "rank is 2", "distance of the loadings, given the rank")
    for squared, length in product((False, True), (1500, 15_000)):
        samples = [designs.garch_factor_counts(length, seed, squared) for seed in range(100)]
        right = np.mean([analyse(counts).model.rank == 2 for counts in samples])
        distance = np.mean([analyse(counts, rank=2).model.distance(designs.GARCH_LOADINGS) for counts in samples])
        row("squared values" if squared else "variances", f"{length:,}", f"{right:.0%}", f"{distance:.3f}")


TABLES = {table.__name__: table for table in (scd, ibm, cox, skellam, football, factors, eigen)}

if __name__ == "__main__":
    import papers  # workers find its functions by this name

    for chosen in sys.argv[1:] or TABLES:
        papers.TABLES[chosen]()
