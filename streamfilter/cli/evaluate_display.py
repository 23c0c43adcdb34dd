"""The evaluation as tables: for each symbol and stream, the model's line and then its baselines'."""

import math
import sys
from typing import Any

from streamfilter.batch.evaluation import targets
from streamfilter.cli import display
from streamfilter.cli.display import number

_BLOCKS, _PLAIN_BLOCKS = "▁▂▃▄▅▆▇█", "_.:-=+*#"
_UNIFORM_HEIGHT, _HEIGHTS_PER_DOUBLING = 3, 4
_CALIBRATION = ("PIT\n0 to 1", "PIT\ndistance", "95%\nbound", "above\n99%", "above\n99.9%", "below\n1%", "below\n0.1%")
_SCORES = ("log\nscore", "model's gain\n± s.e.", "Pearson\nmean", "Pearson\nvariance", "lag 1,\nz", "lag 1,\nz²")
_LEGEND = (
    f"! misses a target: PIT distance at most {targets.PIT_DISTANCE} (counts: or within the bound), "
    "above 99% in {:.1%} to {:.0%} of rows,".format(*targets.UPPER_TAIL),
    "  Pearson variance {} to {}, a gain in log score over each baseline.".format(*targets.PEARSON_VARIANCE),
    "* autocorrelation is left in z, the PIT's normal score, or in its square (Ljung-Box, p < 0.01).",
)


def show_evaluation(account: dict[str, Any]) -> None:
    shown = display._busiest(account)
    scored = [_show_symbol(symbol, entry["streams"]) for symbol, entry in shown]
    display.say(*(_LEGEND if any(scored) else ()), f"Took {account['seconds']:.1f} s. --json has every figure.")


def _show_symbol(symbol: str, streams: dict[str, dict[str, Any]]) -> bool:
    calibration: list[list[object]] = []
    scores: list[list[object]] = []
    for stream, found in streams.items():
        if not found["scored_rows"]:
            display.say(f"{symbol} {stream}: {found['note']} ({found['rows']:,} rows)")
            continue
        display.say(f"{symbol} {stream}: {found['model']['kind']}, {_rows_scored(found)}")
        baselines = {name: each for name, each in found["baselines"].items() if each["scored_rows"]}
        for name, figures in ({stream: found} | baselines).items():
            label = name if name == stream else f"  {name.upper()}"
            calibration.append([label, *_calibration(figures)])
            scores.append([label, *_scores(figures, lost=name in found["misses"])])
    display.table((symbol, *_CALIBRATION), (0, 1), calibration)
    display.table((symbol, *_SCORES), (0,), scores)
    return bool(scores)


def _rows_scored(found: dict[str, Any]) -> str:
    text = f"{found['scored_rows']:,} rows scored after {found['warmup_rows']:,} of warm-up"
    shared = min(each["scored_rows"] for each in found["baselines"].values())
    if shared == found["scored_rows"]:
        return text
    return text + (f"; baselines and gains on {shared:,} of them" if shared else "; too few to fit the baselines")


def _calibration(figures: dict[str, Any]) -> list[str]:
    upper, lower = figures["upper_tail"], figures["lower_tail"]
    return [
        _histogram(figures["pit_histogram"]),
        _marked(f"{figures['pit_distance']:.3f}", "pit_distance" in figures["misses"]),
        f"{figures['pit_distance_bound']:.3f}",
        _marked(f"{upper['0.01']:.2%}", "upper_tail" in figures["misses"]),
        *(f"{rate:.2%}" for rate in (upper["0.001"], lower["0.01"], lower["0.001"])),
    ]


def _scores(figures: dict[str, Any], lost: bool) -> list[str]:
    gain = f"{number(figures['gain'], '+.3f')} ± {number(figures['gain_stderr'], '.3f')}" if "gain" in figures else ""
    serial = (figures["autocorrelation"][name] for name in ("normal_score", "normal_score_squared"))
    return [
        number(figures["logscore_mean"], ".3f"),
        _marked(gain, lost),
        number(figures["pearson_mean"], "+.3f"),
        _marked(number(figures["pearson_variance"], ".3g"), "pearson_variance" in figures["misses"]),
        *(_marked(number(each["lags"]["1"], "+.3f"), _is_significant(each["pvalue"]), "*") for each in serial),
    ]


def _is_significant(pvalue: float | None) -> bool:
    return pvalue is not None and pvalue < 0.01


def _marked(text: str, marked: bool, mark: str = "!") -> str:
    return f"{mark}{text}" if marked else text


def _histogram(shares: list[float]) -> str:
    """Tenths, on one log scale for every line, so that a uniform PIT is flat at mid-height."""
    blocks = _BLOCKS if (sys.stdout.encoding or "").lower().startswith("utf") else _PLAIN_BLOCKS
    width = len(shares) // 10
    densities = (10 * sum(shares[start : start + width]) for start in range(0, len(shares), width))
    heights = (_UNIFORM_HEIGHT + round(_HEIGHTS_PER_DOUBLING * math.log2(max(each, 0.01))) for each in densities)
    return "".join(blocks[min(max(height, 0), len(blocks) - 1)] for height in heights)
