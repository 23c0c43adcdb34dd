"""Writes dashboards/*.json: `make dashboards`. The queries need no recording rule, so they work on a backfill too."""

import json
from pathlib import Path
from typing import NamedTuple

from grafana_foundation_sdk.builders import dashboard, prometheus, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models.dashboard import DashboardCursorSync, DataSourceRef, VariableOption, VariableRefresh

FOLDER = Path(__file__).with_name("dashboards")
SOURCE = DataSourceRef(type_val="prometheus", uid="${datasource}")


class Panel(NamedTuple):
    title: str
    unit: str
    description: str
    queries: dict[str, str]  # by legend; @name stands for that metric


def own(metric: str, labels: str = "") -> str:
    return f'@{metric}{{symbol=~"$symbol"{labels and ","}{labels}}}'


def fresh(metric: str, labels: str = "") -> str:
    """With a hole while the feed is down."""
    return f"({own(metric, labels)} and on (instance, symbol) @symbol_up == 1)"


def rate(series: str) -> str:
    return f"rate({series}[$window])"


def mean(name: str) -> str:
    positive, negative = (rate(own(f"{name}_parts_total", f'sign="{sign}"')) for sign in ("positive", "negative"))
    return f"(({positive} - ignoring (sign) {negative}) / {ROWS})"


def share_below(edge: str) -> str:
    return rate(own("pit_bucket", f'le="{edge}"')) + f" / ignoring (le) {ROWS}"


def tenths(stream: str) -> dict[str, str]:
    def below(tenth: int) -> str:
        edge = "+Inf" if tenth == 10 else tenth / 10
        return "sum(" + rate(own("pit_bucket", f'stream="{stream}",le="{edge}"')) + ")" if tenth else "0"

    return {f"{n / 10} to {(n + 1) / 10}": f"({below(n + 1)} - {below(n)}) / ({below(10)} > 0)" for n in range(10)}


ROWS, DURATIONS = f"({rate(own('pit_count'))} > 0)", 'stream="durations"'
SYMBOL, STREAM, FEED = "{{symbol}}", "{{symbol}} {{stream}}", "{{instance}} {{feed}}"
ALARMS = Panel(
    "Alarms",
    "short",
    "Events raised in the window.",
    {"{{kind}}": f"sum by (kind) (increase({own('events_total')}[$window]))"},
)
EXPECTED = Panel(
    "Observed and expected trades", "cps", "In the bins that have closed.",
    {name: f"sum({rate(own(f'{name}_trades_total'))})" for name in ("observed", "expected")},
)  # fmt: skip


def outlook(shown: str) -> list[Panel]:
    """The panels that lead. `shown` wraps each query."""

    def panel(title: str, unit: str, description: str, metric: str) -> Panel:
        name = SYMBOL + " {{horizon}}" * metric.startswith("forecast")
        return Panel(title, unit, description, {name: shown.format(fresh(metric))})

    return [
        panel("Volatility, a year", "percentunit", "Of the next five minutes.", "volatility_annualised_ratio"),
        panel("Expected move", "suffix: bps", "Sd of the price's change over the horizon.", "forecast_sd_bps"),
        panel("Expected volume", "short", "Over the horizon, without auctions.", "forecast_volume"),
        panel("Expected trades", "short", "Over the horizon.", "forecast_trades"),
        panel("Spread", "suffix: bps", "The effective spread, from the bounce of the trades' prices.", "spread_bps"),
    ]


MARKET = [
    *outlook("topk by (horizon) (5, {})"),
    Panel(
        "Busiest symbols",
        "cps",
        "Trade events per second.",
        {SYMBOL: f"topk(10, {fresh('intensity_per_second', DURATIONS)})"},
    ),
    EXPECTED,
    ALARMS,
    Panel("Longest silences", "s", "Time since the last trade.", {SYMBOL: f"topk(10, {fresh('silence_seconds')})"}),
    Panel(
        "Symbols",
        "short",
        "By the state of their feed.",
        {"up": f"sum({own('symbol_up')})", "down": f"sum(1 - {own('symbol_up')})"},
    ),
    Panel(
        "Common factors",
        "short",
        "Their part in the log intensity. Needs --counts factor.",
        {"market": "@market_factor", "{{sector}}": "@sector_factor"},
    ),
]
ONE_SYMBOL = [
    *outlook("{}"),
    Panel("Price", "none", "Of the last trade event.", {SYMBOL: fresh("price")}),
    Panel(
        "Intensity",
        "cps",
        "Trade events per second, with a 95% band.",
        {
            "intensity": fresh("intensity_per_second", DURATIONS),
            "{{bound}}": fresh("intensity_bound_per_second", DURATIONS),
        },
    ),
    Panel(
        "Sd of one tick bin",
        "suffix: bps",
        "Of its price change given a trade, bounce included, with a 95% band. Do not scale it to minutes or a year.",
        {"sd": fresh("volatility_bps"), "{{bound}}": fresh("volatility_bound_bps")},
    ),
    Panel(
        "Root mean square of the residuals",
        "short",
        "Over every row, so that no spike falls between scrapes; about 1.",
        {"{{stream}}": f"sqrt({rate(own('pearson_squares_total'))} / {ROWS})"},
    ),
    EXPECTED,
    ALARMS,
    Panel(
        "Parts of the log intensity",
        "short",
        "Season, market, sector and own. Needs --counts factor.",
        {"{{part}}": own("log_intensity_part")},
    ),
]
MODELS = [
    Panel("Pearson mean", "short", "0 if the model is right.", {STREAM: mean("pearson")}),
    Panel(
        "Pearson variance",
        "short",
        "1 if the model is right; 0.7 to 1.5 will do.",
        {STREAM: f"{rate(own('pearson_squares_total'))} / {ROWS} - {mean('pearson')} ^ 2"},
    ),
    Panel(
        "Tails",
        "percentunit",
        "The share of rows beyond the 1% and 99% points.",
        {f"{STREAM} low": share_below("0.01"), f"{STREAM} high": f"1 - {share_below('0.99')}"},
    ),
    Panel("Log score", "short", "The mean for a row; higher is better.", {STREAM: mean("logscore")}),
    *(
        Panel(f"PIT of {x}", "percentunit", "Each tenth holds 10% if the model is right.", tenths(x))
        for x in ("durations", "ticks", "counts")
    ),
    Panel(
        "Warming up",
        "short",
        "Streams without fitted parameters.",
        {"{{stream}}": f"sum by (stream) ({own('warming_up')})"},
    ),
    Panel(
        "Age of the parameters",
        "s",
        "The oldest.",
        {"{{stream}}": f"time() - min by (stream) ({own('parameters_timestamp_seconds')})"},
    ),
    Panel(
        "Effective particles",
        "percentunit",
        "The lowest share. Needs --method particle.",
        {"{{stream}}": f"min by (stream) ({own('effective_particles_ratio')})"},
    ),
]
DAEMON = [
    Panel(
        "Feeds",
        "bool",
        "Whether each is connected, and whether it is overloaded.",
        {FEED: "@feed_connected", f"{FEED} overloaded": "@feed_overloaded"},
    ),
    Panel(
        "Latency",
        "s",
        "From a trade's timestamp to its effect, network and skew included.",
        {f"p{q}": f"histogram_quantile({q / 100}, {rate('@trade_latency_seconds_bucket')})" for q in (50, 99)}
        | {f"{FEED} lag": "@feed_lag_seconds"},
    ),
    Panel(
        "Trades",
        "cps",
        "Kept, and dropped by reason.",
        {
            "kept": f"sum({rate(own('trades_total'))})",
            "{{reason}}": f"sum by (reason) ({rate('@dropped_trades_total')})",
        },
    ),
    Panel(
        "Feed faults",
        "short",
        "In the window.",
        {
            x.replace("_", " "): f"sum(increase(@feed_{x}_total[$window]))"
            for x in ("reconnects", "gaps", "missed_trades", "recovered_trades", "malformed_frames")
        },
    ),
    Panel("Queue", "short", "Trades that wait for the journal or the filters.", {"{{instance}}": "@queued_trades"}),
    Panel("Fits", "short", "Since the start, by outcome.", {"{{outcome}}": "sum by (outcome) (@refits_total)"}),
    Panel(
        "Disk",
        "bytes",
        "The state folder, and the room beside it. Needs --state.",
        {"used": "@state_bytes", "free": "@state_free_bytes"},
    ),
    Panel(
        "Processor",
        "percentunit",
        "Of one core, without the workers.",
        {"{{instance}}": rate("@process_cpu_seconds_total")},
    ),
    Panel(
        "Memory",
        "bytes",
        "Resident, by release.",
        {"{{instance}} {{version}}": "@process_resident_memory_bytes * on (instance) group_left (version) @build_info"},
    ),
]
DASHBOARDS = {
    "market": ("Market overview", MARKET),
    "symbol": ("One symbol", ONE_SYMBOL),
    "models": ("Model health", MODELS),
    "daemon": ("Daemon health", DAEMON),
}


def built(name: str) -> str:
    title, panels = DASHBOARDS[name]
    symbol = dashboard.QueryVariable("symbol").label("Symbol").datasource(SOURCE)
    # As a list, Grafana escapes a symbol such as BRK.B for the regular expression.
    symbol.query("label_values(streamfilter_trades_total, symbol)").refresh(
        VariableRefresh.ON_TIME_RANGE_CHANGED
    ).multi(True)
    if name != "symbol":
        symbol.include_all(True).all_value(".+").current(VariableOption(text="All", value="$__all"))
    window = dashboard.CustomVariable("window").label("Window").values("1m,5m,15m,1h,6h")
    board = (
        dashboard.Dashboard(title)
        .uid(f"streamfilter-{name}")
        .tags(["streamfilter"])
        .time("now-3h", "now")
        .refresh("15s")
        .tooltip(DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(symbol)
        .with_variable(window.current(VariableOption(text="5m", value="5m")))
    )
    for number, each in enumerate(panels, 1):
        panel = timeseries.Panel().id(number).title(each.title).description(each.description).unit(each.unit)
        for place, (legend, query) in enumerate(each.queries.items()):
            target = prometheus.Dataquery().expr(query.replace("@", "streamfilter_")).legend_format(legend)
            panel.with_target(target.ref_id(chr(ord("A") + place)))
        board.with_panel(panel.datasource(SOURCE).span(12).height(8))
    return json.dumps(json.loads(JSONEncoder().encode(board.build())), indent=1, sort_keys=True) + "\n"


if __name__ == "__main__":
    for name in DASHBOARDS:
        (FOLDER / f"{name}.json").write_text(built(name))
