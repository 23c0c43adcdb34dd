"""Each vendor's layout: made-up trades written and read back, and the real samples beside a plain reading of them."""

import csv
import gzip
import json
import math
import struct
import zipfile
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.feather
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamfilter as sf
from dialects import DIALECTS, NEW_YORK_MIDNIGHT, Trade
from helpers import cli_json, refusal

OPEN = NEW_YORK_MIDNIGHT + 34_200 * 10**9
_trades = st.lists(
    st.tuples(st.integers(0, 23_400 * 10**9 - 1), st.integers(1, 10**7), st.integers(1, 999), st.booleans()),
    min_size=1,
    max_size=12,
)
SAVINGS = {
    "as it is": lambda text: text.encode(),
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode("utf-8-sig")),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
}


def as_rows(table):
    return list(
        zip(table["time"].cast("int64").to_pylist(), *table.drop_columns("time").to_pydict().values(), strict=True)
    )


@pytest.mark.parametrize("name", DIALECTS)
@settings(max_examples=10)
@given(_trades, st.sampled_from(list(SAVINGS)), st.booleans())
def test_trades_come_back_as_they_were_written(tmp_path, name, drawn, saving, newest_first):
    dialect, step = DIALECTS[name], 10 ** (9 - DIALECTS[name].digits)
    trades = [
        Trade(OPEN + t // step * step, cents / 100, *rest, n + 1) for n, (t, cents, *rest) in enumerate(sorted(drawn))
    ]
    if name == "kraken" and all(t.price <= t.size < 1.02 * t.price for t in trades):
        return  # as far as anyone can tell, a bid and an ask
    content = dialect.content(trades[::-1] if newest_first and len({t.time for t in trades}) > 1 else trades)
    (path := tmp_path / dialect.name).write_bytes(SAVINGS[saving](content) if isinstance(content, str) else content)
    rows = as_rows(sf.read(path))
    assert [row[:5] for row in rows] == [
        (t.time, dialect.symbol, t.price, t.size, t.side if dialect.has_sides else None) for t in trades
    ]
    assert not dialect.has_ids or [row[5] for row in rows] == [t.id for t in trades]
    assert rows == as_rows(sf.read(path, format=dialect.format))


@pytest.mark.parametrize("name", DIALECTS)
def test_inspect_names_the_layout_and_accounts_for_every_row(tmp_path, name):
    content = (dialect := DIALECTS[name]).content([Trade(OPEN + n * 10**9, 10.5, 3, True, n) for n in range(3)])
    (tmp_path / dialect.name).write_bytes(content.encode() if isinstance(content, str) else content)
    account = cli_json("inspect", tmp_path)
    dropped = {"lobster": {"not_a_trade": 3}, "daily taq": {"corrected": 3}}.get(name, {})
    assert (account["files"][0]["format"], account["trades"], account["dropped"]) == (dialect.format, 3, dropped)


def text_rows(path, skip=1, **options):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", errors="replace") as file:
        return list(csv.reader(file, **options))[skip:]


def from_iso(text, zone="UTC"):
    moment = datetime.fromisoformat(text)
    moment = moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(zone))
    return int(moment.replace(microsecond=0).timestamp()) * 10**9 + moment.microsecond * 1000


def epochs(time, price, size, digits, skip=1):
    return lambda path: [(int(Decimal(r[time]) * 10 ** (9 - digits)), r[price], r[size]) for r in text_rows(path, skip)]


def isos(time, price, size, zone="UTC", kept=lambda row: True):
    return lambda path: [(from_iso(r[time], zone), r[price], r[size]) for r in text_rows(path) if kept(r)]


def lobster(skip):
    midnight = from_iso("2012-06-21 00:00", "America/New_York")
    return lambda path: [
        (midnight + int(Decimal(r[0]) * 10**9), int(r[4]) / 1e4, r[3]) for r in text_rows(path, skip) if r[1] in "45"
    ]


def feather(path):
    return [(r["timestamp"] * 10**6, r["price"], r["amount"]) for r in pyarrow.feather.read_table(path).to_pylist()]


def freqtrade_json(*keys):
    return lambda path: [
        (r[keys[0]] * 10**6, r[keys[1]], r[keys[2]]) for r in json.loads(gzip.decompress(path.read_bytes()))
    ]


def dbn_records(layout):
    """By the published record layouts, without the library."""

    def read(path):
        data = path.read_bytes()
        data = pa.CompressedInputStream(pa.BufferReader(data), "zstd").read() if path.suffix == ".zst" else data
        records = struct.iter_unpack(layout, data[8 + int.from_bytes(data[4:8], "little") :])
        return [(time, price / 1e9, size) for time, price, size, action in records if action == b"T"]

    return read


def lean(path):
    midnight = from_iso("2013-10-07 00:00", "America/New_York")
    with zipfile.ZipFile(path) as archive:
        rows = csv.reader(archive.read(archive.namelist()[0]).decode().splitlines())
    return [(midnight + int(r[0]) * 10**6, int(r[1]) / 1e4, r[2]) for r in rows if r[5] != "1"]


def tsay(path):
    rows = [line.split() for line in path.read_text().splitlines()[1:]]
    return [
        (from_iso(f"{r[0]}T{int(r[1]):02}:{int(r[2]):02}:{int(r[3]):02}", "America/New_York"), r[4], r[5]) for r in rows
    ]


TRADE_RECORDS = dbn_records("<8xQqIc19x")
# By path: the symbol, the rows that its README gives, and a reading.
SAMPLES = {
    "binance/BTCUSDT-aggTrades-2026-01-01.csv": ("BTCUSDT", 5000, epochs(5, 1, 2, 6, skip=0)),
    "bybit/FXSUSDT-ticks-2023-10-10.csv": ("FXSUSDT", 15, epochs(0, 4, 3, 0)),
    "databento/esh4-glbx-mdp3-20231225.mbo.dbn.zst": ("ESH4", 2973, dbn_records("<8xQ8xqI2xc17x")),
    "databento/futures_trades_2024-07-01T23-58_2024-07-02T00-02.dbn.zst": ("ESU4", 120, TRADE_RECORDS),
    **{
        f"databento/test_data.trades.{x}": ("ESH1", 2, TRADE_RECORDS)
        for x in ("dbn", "v1.dbn.zst", "v2.dbn.zst", "v3.dbn.zst")
    },
    "freqtrade/XRP_ETH-trades.feather": ("XRP/ETH", 12_477, feather),
    "freqtrade/XRP_ETH-trades.json.gz": ("XRP/ETH", 12_477, freqtrade_json(0, 4, 5)),
    "freqtrade/XRP_OLD-trades.json.gz": ("XRP/ETH", 12_477, freqtrade_json("timestamp", "price", "amount")),
    "freqtrade/kraken/BTC_USDT-trades.feather": ("BTC/USDT", 26_921, feather),
    "freqtrade/kraken/ETH_BTC-trades.feather": ("ETH/BTC", 9282, feather),
    "kraken/BCHEUR.csv": ("BCHEUR", 486, epochs(0, 1, 2, 0, skip=0)),
    "lean/equity/usa/tick/ibm/20131007_trade.zip": ("IBM", 24_293, lean),
    "lobster/AMZN_2012-06-21_34200000_57600000_message_1.csv": ("AMZN", 11_419, lobster(1)),
    "lobster/MSFT_2012-06-21_34200000_37800000_message_50.csv": ("MSFT", 115, lobster(0)),
    "okx/BTC-USDT-aggtrades-2023-11-18.csv": ("BTC-USDT", 15, epochs(4, 3, 2, 3)),
    "other/BTCUSDT.trades.csv.gz": ("BTCUSDT", 99_294, epochs(0, 1, 2, 9)),
    "other/binance-usdm-ETHUSDT-2024-08-08.csv.gz": ("ETHUSDT", 14_076, isos(0, 2, 3)),
    "other/coinbase-btc_trades.csv": ("BTC-USD", 5882, isos(4, 2, 3)),
    "papers/ibm-1990-trades.csv": ("IBM", 60_328, isos(0, 4, 1)),
    "taq/sampleTDataRaw.csv.gz": ("XXX", 77_261, isos(0, 5, 4, "America/New_York", lambda row: row[6] == "0")),
    "tardis/binance-futures_trades_BTCUSDT.csv": ("BTCUSDT", 9999, epochs(2, 6, 7, 6)),
    "tardis/bitmex_trades_XBTUSD.csv": ("XBTUSD", 10, epochs(2, 6, 7, 6)),
    "tsay/taq-aa-t-june72010.txt": ("AA", 78_602, tsay),
    "tsay/taq-cat-t-jan042010.txt": ("CAT", 37_716, tsay),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_a_real_sample_has_its_count_first_and_last_trade_and_price_sum(real_data, name):
    symbol, count, plainly = SAMPLES[name]
    expected = sorted(((t, float(p), float(q)) for t, p, q in plainly(real_data / name)), key=lambda row: row[0])
    rows = as_rows(sf.read(real_data / name, session="24h", conditions="all"))
    assert (len(rows), len(expected), {row[1] for row in rows}) == (count, count, {symbol})
    assert [(row[0], *row[2:4]) for row in (rows[0], rows[-1])] == [expected[0], expected[-1]]
    assert math.fsum(row[2] for row in rows) == math.fsum(row[1] for row in expected)


def test_the_same_real_trades_in_three_files_count_once(real_data):
    account = cli_json("inspect", real_data / "freqtrade" / "XRP*")
    assert (account["trades"], account["dropped"]) == (12_477, {"duplicate": 2 * 12_477})


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("tsay/taq-cat-cpch-jan042010.txt", "missing columns"),
        ("tardis/huobi-dm-swap_quotes_BTC-USD.csv", "holds quotes"),
        ("binance/ADABTC-1m-2021-11-27.csv", "holds candles"),
        ("databento/futures_ohlcv-1m_2024-07-01T23-40_2024-07-02T00-10.dbn.zst", "holds candles"),
    ],
)
def test_real_files_of_other_things_are_refused_as_such(real_data, name, cause):
    assert cause in refusal("replay", real_data / name)
