"""Trades in the symbol X on 2024-01-02, written as each vendor writes them."""

import json
from collections.abc import Callable
from datetime import UTC, date, datetime
from decimal import Decimal
from types import SimpleNamespace
from typing import NamedTuple

import databento_dbn as dbn
import pyarrow as pa

from helpers import MIDNIGHT

NEW_YORK_MIDNIGHT = MIDNIGHT + 5 * 3600 * 10**9


class Trade(NamedTuple):
    time: int
    price: float
    size: int
    bought: bool
    id: int

    def epoch(self, digits):
        return self.time // 10 ** (9 - digits)

    def scaled(self, digits):
        return int(Decimal(f"{self.price:.2f}") * 10**digits)

    def seconds(self, since=0):
        return f"{(self.time - since) // 10**9}.{self.time % 10**9:09}"

    def clock(self, form, since=NEW_YORK_MIDNIGHT):
        return f"{datetime.fromtimestamp((self.time - since) // 10**9, UTC):{form}}{self.time % 10**9:09}"

    @property
    def side(self):
        return "buy" if self.bought else "sell"


class Dialect(NamedTuple):
    format: str
    name: str
    digits: int  # of a second
    content: Callable
    has_sides: bool = True
    has_ids: bool = False
    symbol: str = "X"


def lines(row, header=None, footer=""):
    return lambda trades: "".join(f"{line}\n" for line in [*[header] * bool(header), *map(row, trades)]) + footer


def as_dbn(trades):
    span = SimpleNamespace(start_date=date(2024, 1, 2), end_date=date(2024, 1, 3), symbol="7")
    metadata = dbn.Metadata(
        "GLBX.MDP3", MIDNIGHT, dbn.SType.RAW_SYMBOL, dbn.SType.INSTRUMENT_ID, dbn.Schema.TRADES,
        symbols=["X"], mappings=[SimpleNamespace(raw_symbol="X", intervals=[span])],
    )  # fmt: skip
    records = (
        dbn.TradeMsg(
            1,
            7,
            t.time,
            t.scaled(9),
            t.size,
            dbn.Action.TRADE,
            dbn.Side.BID if t.bought else dbn.Side.ASK,
            0,
            t.time + 5,
        )
        for t in trades
    )
    return metadata.encode() + b"".join(map(bytes, records))


def as_feather(trades):
    rows = [dict(zip(FREQTRADE, freqtrade_row(t), strict=True)) for t in trades]
    table, sink = pa.Table.from_pylist(rows), pa.BufferOutputStream()
    with pa.ipc.new_file(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def freqtrade_row(t):
    return [t.epoch(3), str(t.id), None, t.side, t.price, t.size, t.price * t.size]


FREQTRADE = "timestamp", "id", "type", "side", "price", "amount", "cost"
DATABENTO = (
    "ts_recv,ts_event,rtype,publisher_id,instrument_id,action,side,depth,price,size,flags,ts_in_delta,sequence,symbol"
)
TAQ = (
    "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price|Trade Stop Stock Indicator|"
    "Trade Correction Indicator|Sequence Number|Trade Id|Source of Trade|Trade Reporting Facility|"
    "Participant Timestamp|Trade Reporting Facility TRF Timestamp|Trade Through Exempt Indicator"
)
BYBIT = "timestamp,symbol,side,size,price,tickDirection,trdMatchID,grossValue,homeNotional,foreignNotional"
DIALECTS = {
    "binance spot trades": Dialect(
        "binance",
        "X-trades-2024-01-02.csv",
        3,
        lines(lambda t: f"{t.id},{t.price:.8f},{t.size},9.5,{t.epoch(3)},{not t.bought},True"),
        has_ids=True,
    ),
    "binance spot aggTrades": Dialect(
        "binance",
        "X-aggTrades-2024-01-02.csv",
        6,
        lines(lambda t: f"{t.id},{t.price:.8f},{t.size},3,4,{t.epoch(6)},{not t.bought},True"),
        has_ids=True,
    ),
    "binance old futures": Dialect(
        "binance",
        "X-aggTrades-2024-01.csv",
        3,
        lines(lambda t: f"{t.id},{t.price},{t.size},3,4,{t.epoch(3)},{not t.bought}".lower()),
        has_ids=True,
    ),
    "binance futures trades": Dialect(
        "binance",
        "X-trades-2024-01-02.csv",
        3,
        lines(
            lambda t: f"{t.id},{t.price},{t.size},9.5,{t.epoch(3)},{not t.bought}".lower(),
            "id,price,qty,quote_qty,time,is_buyer_maker",
        ),
        has_ids=True,
    ),
    "binance futures aggTrades": Dialect(
        "binance",
        "X-aggTrades-2024-01-02.csv",
        3,
        lines(
            lambda t: f"{t.id},{t.price},{t.size},3,4,{t.epoch(3)},{not t.bought}".lower(),
            "agg_trade_id,price,quantity,first_trade_id,last_trade_id,transact_time,is_buyer_maker",
        ),
        has_ids=True,
    ),
    "tardis": Dialect(
        "tardis",
        "t.csv",
        6,
        lines(
            lambda t: f"okex,X,{t.epoch(6)},{t.epoch(6) + 9},{t.id},{t.side},{t.price},{t.size}",
            "exchange,symbol,timestamp,local_timestamp,id,side,price,amount",
        ),
        has_ids=True,
    ),
    "bybit": Dialect(
        "bybit",
        "t.csv",
        4,
        lines(lambda t: f"{t.seconds()[:-5]},X,{t.side.title()},{t.size},{t.price},PlusTick,a-{t.id},1e+08,1,1", BYBIT),
    ),
    "bybit spot": Dialect(
        "bybit",
        "X_2024-01-02.csv",
        3,
        lines(lambda t: f"{t.id},{t.epoch(3)},{t.price},{t.size},{t.side}", "id,timestamp,price,volume,side"),
        has_ids=True,
    ),
    "kraken": Dialect(
        "kraken", "X.csv", 0, lines(lambda t: f"{t.epoch(0)},{t.price:.6f},{t.size}.00"), has_sides=False
    ),
    "kraken with ids": Dialect(
        "kraken",
        "X.csv",
        4,
        lines(lambda t: f"{t.seconds()[:-5]},{t.price},{t.size},{t.side[0]},l,,{t.id}"),
        has_ids=True,
    ),
    "databento csv": Dialect(
        "databento",
        "t.csv",
        9,
        lines(lambda t: f"{t.time + 5},{t.time},0,1,7,T,{'AB'[t.bought]},0,{t.scaled(9)},{t.size},0,1,1,X", DATABENTO),
    ),
    "databento pretty csv": Dialect(
        "databento",
        "t.csv",
        9,
        lines(
            lambda t: (
                f"x,{t.clock('%Y-%m-%dT%H:%M:%S.', 0)}Z,0,1,7,T,{'AB'[t.bought]},0,{t.price:.9f},{t.size},0,1,1,X"
            ),
            DATABENTO,
        ),
    ),
    "databento json": Dialect(
        "databento",
        "t.json",
        9,
        lines(
            lambda t: json.dumps(
                {
                    "hd": {"ts_event": str(t.time), "rtype": 0, "instrument_id": 7},
                    "action": "T",
                    "side": "AB"[t.bought],
                    "price": str(t.scaled(9)),
                    "size": t.size,
                }
            )
        ),
        symbol="7",
    ),
    "dbn": Dialect("databento", "t.dbn", 9, as_dbn),
    "lobster": Dialect(
        "lobster",
        "X_2024-01-02_34200000_57600000_message_1.csv",
        9,
        lines(
            lambda t: (
                f"{t.seconds(NEW_YORK_MIDNIGHT)},4,8,{t.size},{t.scaled(4)},{1 - 2 * t.bought}\n"
                f"{t.seconds(NEW_YORK_MIDNIGHT)},3,9,1,1,1"
            )
        ),
    ),
    "daily taq": Dialect(
        "taq",
        "EQY_US_ALL_TRADE_20240102",
        9,
        lines(
            lambda t: (
                f"{t.clock('%H%M%S')}|N|X B|@F I|{t.size}|{t.price}|N|00|1|1|C| |1||0\n"
                f"{t.clock('%H%M%S')}|N|X B|@|1|1|N|08|1|1|C| |1||0"
            ),
            TAQ,
            "END|20240102|6||||||||||||\n",
        ),
        has_sides=False,
        symbol="X.B",
    ),
    "wrds": Dialect(
        "taq",
        "t.csv",
        9,
        lines(
            lambda t: f"20240102,{t.clock('%H:%M:%S.').lstrip('0')},N,X,B,,{t.size},{t.price},00",
            "DATE,TIME_M,EX,SYM_ROOT,SYM_SUFFIX,TR_SCOND,SIZE,PRICE,TR_CORR",
        ),
        has_sides=False,
        symbol="X.B",
    ),
    "wrds monthly": Dialect(
        "taq",
        "t.csv",
        0,
        lines(
            lambda t: f"X,02JAN2024,{t.clock('%H:%M:%S')[:8]},{t.price},{t.size},0,@",
            "SYMBOL,DATE,TIME,PRICE,SIZE,CORR,COND",
        ),
        has_sides=False,
    ),
    "lean": Dialect(
        "lean",
        "20240102_x_Trade_Tick.csv",
        3,
        lines(lambda t: f"{(t.time - NEW_YORK_MIDNIGHT) // 10**6},{t.scaled(4)},{t.size},P,1,0"),
        has_sides=False,
    ),
    "tsay": Dialect(
        "tsay",
        "taq-x-t-jan.txt",
        0,
        lines(lambda t: f"20240102 {t.clock('%H %M %S')[:8]} {t.price} {t.size}", "date hour minute second price size"),
        has_sides=False,
    ),
    "freqtrade json": Dialect(
        "freqtrade",
        "X_Y_Y-trades.json",
        3,
        lambda trades: json.dumps(list(map(freqtrade_row, trades))),
        has_ids=True,
        symbol="X/Y:Y",
    ),
    "freqtrade feather": Dialect("freqtrade", "X_Y-trades.feather", 3, as_feather, has_ids=True, symbol="X/Y"),
}
