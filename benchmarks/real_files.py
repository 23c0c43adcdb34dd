"""Every real file of 5,000 trades or more, as arguments for the commands.

Layouts that have no reader are first rewritten as plain Parquet, row for row.
"""

import os
from collections.abc import Callable
from pathlib import Path

import pandas as pd

DATA = Path(os.environ.get("STREAMFILTER_DATA") or Path(__file__).parents[2] / "shared" / "data")
_NEW_YORK = ["--calendar", "XNYS"]


def _plain(time: pd.Series, price: pd.Series, size: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"time": time, "price": price.astype(float), "size": size.astype(float)})


def _epoch(numbers: pd.Series, unit: str) -> pd.Series:
    return pd.to_datetime(numbers, unit=unit, utc=True)


def _local(times: pd.Series) -> pd.Series:
    return pd.to_datetime(times, format="ISO8601").dt.tz_localize("America/New_York")


def _freqtrade(path: Path) -> pd.DataFrame:
    rows = pd.read_feather(path)
    return _plain(_epoch(rows["timestamp"], "ms"), rows["price"], rows["amount"])


def _tardis(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path)
    return _plain(_epoch(rows["timestamp"], "us"), rows["price"], rows["amount"])


def _qubx(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path)
    return _plain(_epoch(rows["time"], "ns"), rows["price"], rows["size"])


def _coinbase(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path)
    return _plain(pd.to_datetime(rows["timestamp"], format="ISO8601"), rows["price"], rows["amount"])


def _binance(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path, header=None)
    return _plain(_epoch(rows[5], "us"), rows[1], rows[2])


def _taq(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path).query("CORR == 0")
    rows = rows[rows["COND"].fillna("").str.replace(" ", "").str.fullmatch("@?(E|F?I?)")]
    return _plain(_local(rows["DT"]), rows["PRICE"], rows["SIZE"])


def _lobster(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path).query("Type in (4, 5)")
    since_midnight = pd.to_timedelta((rows["Time"] * 1e6).round(), unit="us")
    return _plain(pd.Timestamp("2012-06-21", tz="America/New_York") + since_midnight, rows["Price"] / 1e4, rows["Size"])


def _engle_russell(path: Path) -> pd.DataFrame:
    rows = pd.read_csv(path)
    return _plain(_local(rows["time"]), rows["price"], rows["volume"])


# By name: the file or folder, how to rewrite it if that is needed, and what a reader would know of its market.
FILES: dict[str, tuple[str, Callable[[Path], pd.DataFrame] | None, list[str]]] = {
    "AIG": ("lean/equity/usa/tick/aig", None, []),
    "BAC": ("lean/equity/usa/tick/bac", None, []),
    "IBM": ("lean/equity/usa/tick/ibm", None, []),
    "SPY": ("lean/equity/usa/tick/spy", None, []),
    "gold": ("lean/future/comex/tick/gc", None, []),
    "AA": ("tsay/taq-aa-t-june72010.txt", None, []),
    "CAT": ("tsay/taq-cat-t-jan042010.txt", None, []),
    "IBM-1990": ("papers/ibm-1990-trades.csv", _engle_russell, _NEW_YORK),
    "TAQ": ("taq/sampleTDataRaw.csv.gz", _taq, _NEW_YORK),
    "AMZN": ("lobster/AMZN_2012-06-21_34200000_57600000_message_1.csv", _lobster, _NEW_YORK),
    "XRP-ETH": ("freqtrade/XRP_ETH-trades.feather", _freqtrade, []),
    "Kraken-BTC": ("freqtrade/kraken/BTC_USDT-trades.feather", _freqtrade, []),
    "Kraken-ETH": ("freqtrade/kraken/ETH_BTC-trades.feather", _freqtrade, []),
    "BTC-2020": ("tardis/binance-futures_trades_BTCUSDT.csv", _tardis, []),
    "BTC-2024": ("other/BTCUSDT.trades.csv.gz", _qubx, []),
    "ETH-2024": ("other/binance-usdm-ETHUSDT-2024-08-08.csv.gz", None, []),
    "Coinbase": ("other/coinbase-btc_trades.csv", _coinbase, []),
    "BTC-2026": ("binance/BTCUSDT-aggTrades-2026-01-01.csv", _binance, []),
}
# Each day by itself, from a cold start.
DAYS = {
    f"{name}-{day}": (f"{FILES[name][0]}/201310{day:02}_trade.zip", None, [])
    for name in ("AIG", "BAC", "IBM", "SPY")
    for day in (7, 8, 9)
}
TORONTO = {
    name: (f"toronto/{name}.parquet", None, ["--calendar", "XTSE"])
    for name in ("SU", "ECA", "TLM", "G", "K", "BCE", "BBDb", "MGa")
}
# The series of two days or more.
LONG = ("AIG", "BAC", "IBM", "SPY", *TORONTO, "TAQ", "IBM-1990", "XRP-ETH", "Kraken-BTC", "Kraken-ETH")


def arguments(name: str, scratch: Path, data: Path = DATA) -> list[str]:
    """A path and options. What has to be rewritten goes into `scratch`."""
    relative, rewrite, options = (FILES | DAYS | TORONTO)[name]
    if rewrite is None:
        return [str(data / relative), *options]
    rewrite(data / relative).assign(symbol=name).to_parquet(path := scratch / f"{name}.parquet")
    return [str(path), *options]
