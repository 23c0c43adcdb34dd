"""A fit as a matplotlib figure."""

from typing import Any

import numpy as np

from streamfilter.filters.rows import Rows, Table

_MOST_SERIES = 6


def plot_fit(smoothed: Table, rows: Rows, names: tuple[str, ...]) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from None

    figure, axes = pyplot.subplot_mosaic("AAA;BBB;CCD", figsize=(10, 7.5), layout="constrained")
    times, shown = np.arange(len(rows)), names[:_MOST_SERIES] or ("",)

    def of(table: Table, column: str, series: int) -> np.ndarray:
        return np.asarray(table[column][:, series] if names else table[column])

    for j, name in enumerate(shown):
        colour, pits = f"C{j}", of(rows, "pit", j)
        dots: Any = {"marker": ".", "markersize": 2, "linestyle": "", "alpha": 0.3, "color": colour, "rasterized": True}
        axes["A"].plot(times, of(rows, "value", j), **dots)
        axes["A"].plot(times, of(rows, "mean", j), color=colour, linewidth=0.8, label=name)
        axes["B"].fill_between(
            times, of(smoothed, "lower", j), of(smoothed, "upper", j), color=colour, alpha=0.25, linewidth=0
        )
        axes["B"].plot(times, of(smoothed, "state_mean", j), color=colour, linewidth=0.8)
        axes["C"].plot(times, of(rows, "pearson", j), **dots)
        axes["D"].hist(pits[~np.isnan(pits)], 10, range=(0, 1), density=True, histtype="step", color=colour)
    axes["D"].axhline(1, color="grey", linestyle="--", linewidth=0.8)
    titles = "Observations and one-step predictions", "Smoothed state, with a 95% band", "Pearson residuals", "PIT"
    for each, title in zip(axes.values(), titles, strict=True):
        each.set_title(title, loc="left")
        each.spines[["top", "right"]].set_visible(False)
    if names:
        for text in axes["A"].legend(ncols=len(shown), frameon=False).get_texts():
            text.set_parse_math(False)
    pyplot.close(figure)  # else a notebook would show it twice
    return figure
