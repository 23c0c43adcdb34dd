"""Sale conditions, in Lean's masks and in TAQ's letters."""

import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from helpers import MIDNIGHT, cli_json
from streamfilter.core.clock import SECOND


def with_conditions(folder, cells, name="cond"):
    rows = (f'{MIDNIGHT + i * SECOND},X,10,1,"{cell}"\n' for i, cell in enumerate(cells))
    (path := folder / "t.csv").write_text(f"time,symbol,price,size,{name}\n" + "".join(rows))
    return path


def test_lean_masks_drop_auctions_and_prints_away_from_the_market(tmp_path):
    kept = ["1", "20000020", "80000001", "2000", "", "0", "oops"]  # regular, sweep, odd lot, extended hours
    away = ["100000", "20000200", "2000000", "4800", "20000002", "4", "4000000", "1000001", "1000080"]
    rows = [(36_000_000 + i, mask) for i, mask in enumerate([*kept, *away, "40", "100"])] + [(57_600_100, "80")]
    with zipfile.ZipFile(path := tmp_path / "20131007_trade.zip", "w") as archive:
        archive.writestr("20131007_x_Trade_Tick.csv", "".join(f"{time},100000,1,N,{mask},0\n" for time, mask in rows))
    account = cli_json("inspect", path)
    assert account["dropped"] == {"sale_condition": 9, "auction": 2, "off_session": 1}
    assert "sale conditions that are not hexadecimal are regular" in account["files"][0]["assumed"]
    assert cli_json("inspect", path, "--session", "extended")["dropped"] == {"sale_condition": 9, "auction": 3}
    assert cli_json("inspect", path, "--conditions", "all")["dropped"] == {"off_session": 1}


@pytest.mark.parametrize("name", ["COND", "condition"])
def test_taq_letters_are_screened(tmp_path, name):
    kept = ["", "@", "@F I", "FTI", "E", "NA", "['@', 'I']", "unheard of"]
    path = with_conditions(tmp_path, [*kept, "@4 W", "Z", "C  I", "['@', 'P']", "Q", "M", "@O X", "6"], name)
    assert cli_json("inspect", path)["dropped"] == {"sale_condition": 6, "auction": 2}
    assert cli_json("inspect", path, "--conditions", "all")["dropped"] == {}


@pytest.mark.parametrize(
    "cells", [["N"], ["B", "S"], ["OK"], ["GOOD", "BAD"], ["new", "used"], ["4", "5", "6"], ["", "", "", "37", "4"]]
)
def test_an_unrelated_column_drops_nothing_and_is_named(tmp_path, cells):
    account = cli_json("inspect", with_conditions(tmp_path, cells * 5))
    assert account["dropped"] == {}
    assert "the condition column is ignored: it is not TAQ letters" in account["files"][0]["assumed"]


def test_letters_that_first_appear_late_are_used(tmp_path):
    assert cli_json("inspect", with_conditions(tmp_path, [""] * 5000 + ["Z"]))["dropped"] == {"sale_condition": 1}


@pytest.mark.parametrize(
    ("cells", "trades"),
    [
        (pa.array(["@", None, "Z"]), 2),
        (pa.array(["@", None, "Z"], pa.large_string()).dictionary_encode(), 2),
        (pa.array([0, 0, 4]), 3),
        (pa.array([[1], [], None]), 3),
        (pa.nulls(3), 3),
    ],
)
def test_parquet_may_have_a_condition_of_any_type(tmp_path, cells, trades):
    columns = {"time": [MIDNIGHT] * 3, "symbol": ["X"] * 3, "price": [1.0] * 3, "size": [1] * 3, "cond": cells}
    pq.write_table(pa.table(columns), tmp_path / "t.parquet")
    assert cli_json("inspect", tmp_path / "t.parquet")["trades"] == trades
