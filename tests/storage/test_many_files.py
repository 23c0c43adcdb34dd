"""Order, overlap, selection and bad rows, over whole runs."""

import csv
import gzip
import subprocess
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamfilter as sf
from helpers import COMMAND, MIDNIGHT, REPLAY_DATA, cli, cli_json, read_rows, refusal
from streamfilter.storage.ticks import order
from streamfilter.storage.ticks.order import Chunk, OutOfOrder, joined, merged, settled

HEADER, THEN = "time,symbol,price,size,id\n", MIDNIGHT // 10**6
_rng = np.random.default_rng(0)
_stamps = THEN + np.where(_rng.random(4000) < 0.3, 0, _rng.integers(1, 900, 4000)).cumsum()  # many are equal
LINES = [
    f"{stamp},{'AB'[n % 3 > 0]},{100 + cents / 100:.2f},{1 + n % 7},{n}\n"
    for n, (stamp, cents) in enumerate(zip(_stamps, _rng.integers(-2, 3, 4000).cumsum(), strict=True))
]


def write(path, lines, header=HEADER):
    path.parent.mkdir(exist_ok=True)
    path.write_text(header + "".join(lines))
    return path


def by_symbol(tables):
    return [table.sort_by([("symbol", "ascending"), ("time", "ascending")]) for table in tables]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return sf.replay(write(tmp_path_factory.mktemp("clean") / "t.csv", LINES))


def alternating(lines):
    return [line for pair in zip(lines[:2000], lines[2000:], strict=True) for line in pair]


LAYOUTS = {
    "newest first": [LINES[::-1]],
    "by symbol": [sorted(LINES, key=lambda line: line.split(",")[1])],
    "shuffled": [_rng.permutation(LINES).tolist()],
    "two stretches row by row": [alternating(LINES)],
    "days in any order": [LINES[3000:], LINES[:1000], LINES[1000:3000]],
    "a file for each symbol": [[line for line in LINES if f",{symbol}," in line] for symbol in "AB"],
    "overlapping": [LINES[:2500], LINES[1500:], LINES[2000:2010], LINES[2200:2700][::-1]],
    "dealt into many": [LINES[n::12] for n in range(12)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_order_and_any_cut_give_the_clean_files_rows(clean, tmp_path, monkeypatch, layout):
    monkeypatch.setattr(order, "RUN", 512)
    for number, lines in enumerate(LAYOUTS[layout]):
        write(tmp_path / "in" / f"{number}.csv", lines)
    account = cli_json("replay", tmp_path / "in", "--out", tmp_path)
    assert (account["trades"], account["read"]) == (4000, sum(map(len, LAYOUTS[layout])))
    assert by_symbol(read_rows(tmp_path).values()) == by_symbol(clean)
    assert account["sorted"] == (layout not in ("days in any order", "a file for each symbol", "by symbol"))
    assert not list(tmp_path.glob(".*"))


def chunk_of(times, first_rank):
    blank = np.zeros(len(times), np.int64)
    return Chunk(np.array(times), first_rank + np.arange(len(times)), *[blank] * 7)


@settings(max_examples=300)
@given(
    st.lists(
        st.lists(st.lists(st.integers(1, 12), min_size=1, max_size=6), min_size=1, max_size=4), min_size=1, max_size=4
    ),
    st.booleans(),
)
def test_the_merge_and_the_sort_give_what_sorting_in_memory_gives(monkeypatch, files, in_order):
    monkeypatch.setattr(order, "RUN", 8)
    monkeypatch.setattr(order, "_LEAST_READ", 2)
    if in_order:
        files = [np.split(np.sort(np.concatenate(file)), np.cumsum(list(map(len, file)))[:-1]) for file in files]
    chunks = [[chunk_of(times, 1000 * i + 10 * j) for j, times in enumerate(file)] for i, file in enumerate(files)]
    expected = sorted(pair for file in chunks for chunk in file for pair in zip(chunk.time, chunk.rank, strict=True))

    def pairs(ordered):
        return list(zip(*joined(list(ordered))[:2], strict=True))

    assert pairs(order.sorted_on_disk(chunk for file in chunks for chunk in file)) == expected
    try:
        assert pairs(merged([(file[0].time.min(), lambda file=file: settled(file)) for file in chunks], 4)) == expected
    except OutOfOrder:
        assert not in_order


def test_a_fault_of_order_far_into_a_file_starts_the_run_again(tmp_path):
    lines = [f"{THEN + n},A,1,1,{n}\n" for n in range(400_000)]
    lines[5000], lines[5001], lines[7] = lines[5001], lines[5000], "bad\n"
    flags = "--on-error", "skip", "--rejects", tmp_path / "r.csv"
    assert not cli_json("inspect", write(tmp_path / "t.csv", lines), *flags)["sorted"]
    account = cli_json("inspect", write(tmp_path / "t.csv", [*lines[1:], lines[0]]), *flags)
    assert (account["sorted"], account["dropped"], account["trades"]) == (True, {"bad_row": 1}, 399_999)
    assert len((tmp_path / "r.csv").read_text().splitlines()) == 2


def test_copies_are_found_however_many_trades_share_their_time(tmp_path):
    lines = [f"{THEN + n // 70_000},A,1,1,{n}\n" for n in range(140_000)]
    assert (
        cli_json("inspect", write(tmp_path / "a.csv", lines), write(tmp_path / "b.csv", lines[10:]))["trades"]
        == 140_000
    )


def test_an_overlap_that_ids_cannot_settle_is_refused_unless_it_is_to_be_kept(tmp_path):
    bare = [line.rpartition(",")[0] + "\n" for line in LINES]
    for name, lines in (("a", bare[:2000]), ("b", bare[2000:])):
        write(tmp_path / f"{name}.csv", lines, "time,symbol,price,size\n")
    assert cli_json("inspect", tmp_path)["trades"] == 4000
    write(tmp_path / "c.csv", bare[3000:3100], "time,symbol,price,size\n")
    message = refusal("replay", tmp_path, "--out", tmp_path / "rows")
    assert all(part in message for part in ("b.csv", "c.csv", "overlap: both have", "--overlap keep"))
    assert (cli_json("inspect", tmp_path, "--overlap", "keep")["trades"], (tmp_path / "rows").exists()) == (4100, False)


def test_binance_files_may_gain_a_header_but_trades_and_aggtrades_do_not_mix(tmp_path):
    rows = [f"{n},1.5,2,3.0,{THEN + 1000 * n},true\n" for n in range(20)]
    write(tmp_path / "X-trades-2022-08-10.csv", rows[:10], "")
    write(tmp_path / "X-trades-2022-08-11.csv", rows[10:], "id,price,qty,quote_qty,time,is_buyer_maker\n")
    assert cli_json("inspect", tmp_path)["symbols"]["X"]["trades"] == 20
    write(
        tmp_path / "X-aggTrades-2022-08-10.csv",
        [f"{900 + n},1.5,2,{n},{n},{THEN + 1000 * n},true\n" for n in range(9)],
        "",
    )
    assert "ids are of different kinds" in refusal("inspect", tmp_path)


def test_patterns_archives_and_stdin(clean, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name, lines in (("a", LINES[2000:]), ("b", LINES[:2000])):
            archive.write(write(tmp_path / "[1]" / f"{name}.csv", lines), f"{name}.csv")
    for source in (tmp_path / "all.zip", tmp_path / "[1]", tmp_path / "**" / "*.csv"):
        assert sf.replay(source) == clean
    data = gzip.compress((HEADER + "".join(LINES[::-1])).encode())
    subprocess.run([COMMAND, "replay", "-", "--out", tmp_path], input=data, check=True, capture_output=True)
    assert tuple(read_rows(tmp_path).values()) == clean


def test_symbols_and_times_select(tmp_path):
    days = [f"{THEN + hour * 3_600_000},{symbol},1,1,{hour}\n" for hour in range(72) for symbol in "AB"]
    path = write(tmp_path / "t.csv", days)
    done = cli("inspect", path, "--symbols", "a,C", "--json")
    assert ('"other_symbol": 72' in done.stdout, "--symbols names C" in done.stderr) == (True, True)
    for flags, first, last in (
        (["--from", "2024-01-03", "--to", "2024-01-03"], "03T00", "03T23"),
        (["--from", "2024-01-03T01:00:00.000000001Z", "--to", "2024-01-03 05:00"], "03T02", "03T04"),
        (["--from", "2024-01-03", "--timezone", "Asia/Tokyo"], "02T15", "04T23"),
    ):
        entry = cli_json("inspect", path, *flags)["symbols"]["B"]
        assert (entry["first"][8:13], entry["last"][8:13]) == (first, last)


def test_skipped_rows_are_counted_and_written_and_change_nothing_else(clean, tmp_path):
    bad = {
        0: "soon,A,1,1,1",
        700: "1704153700000,A,abc,1,1",
        701: "cut,short",
        3000: '1704153700000,"A,1,1,1',
        4004: "1,A,1,x,1",
    }
    lines = list(LINES)
    for place, text in bad.items():
        lines.insert(place, text + "\n")
    path = write(tmp_path / "t.csv", lines)
    assert "t.csv, line " in refusal("replay", path)
    assert cli_json("replay", path, "--on-error", "skip", "--out", tmp_path / "out")["dropped"] == {"bad_row": 5}
    assert tuple(read_rows(tmp_path / "out").values()) == clean
    rejects = list(csv.DictReader((tmp_path / "out/rejects.csv").read_text().splitlines()))
    assert {int(row["line"]) - 2: row["text"] for row in rejects} == bad
    assert (rejects[1]["file"], rejects[1]["cause"]) == (str(path), "price 'abc' is not a number")
    write(path, ["1,A,1,1,1\n"] * 2000)
    assert "rows is bad" in refusal("replay", path, "--on-error", "skip", "--out", tmp_path / "out")


def test_a_decade_between_two_trades_makes_no_bins(tmp_path):
    path = write(tmp_path / "t.csv", ["2010-01-04T15:00:00Z,A,1,1,1\n", "2020-01-06T15:00:00Z,A,1,1,2\n"])
    for flags, bins in (([], 0), (["--max-gap", "24h"], 0), (["--calendar", "XNYS"], 6 * 3600)):  # up to the close
        entry = cli_json("inspect", path, "--bin", "1s", *flags)["symbols"]["A"]
        assert (entry["trades"], entry["observations"]["counts"]) == (2, bins)


def test_python_gives_the_commands_rows_from_a_path_a_table_or_a_frame(tmp_path):
    path, options = REPLAY_DATA / "two_symbols.csv", {"bin": "5s", "tick": {"CSV01": 0.005}, "session": "00:01-12:00"}
    cli_json("replay", path, "--bin", "5s", "--tick", "CSV01=0.005", "--session", "00:01-12:00", "--out", tmp_path)
    trades, expected = sf.read(str(path)), read_rows(tmp_path)
    assert trades.column_names == ["time", "symbol", "price", "size", "side", "id"]
    frame = trades.to_pandas()
    for source in (
        path,
        [path],
        trades,
        frame,
        frame.set_index("time").rename_axis(None),
        pl.from_arrow(trades),
        pd.read_csv(path),
    ):
        durations, ticks, counts = rows = sf.replay(source, **options)
        assert {"durations": durations, "ticks": ticks, "counts": counts} == expected
    assert (rows.ticks, rows["counts"], rows.summary["read"]) == (ticks, counts, 3000)
    remembered = sf.read(path, session="00:01-12:00")
    assert sf.replay(remembered, bin="5s", tick={"CSV01": 0.005}) == rows
    assert len(sf.read(path, symbols=["CSV02"], start=pd.Timestamp("2024-01-01 00:10", tz="UTC"))) == len(
        frame[(frame.symbol == "CSV02") & (frame.time >= "2024-01-01 00:10Z")]
    )
    with pytest.raises(TypeError, match="unknown option 'bins'"):
        sf.replay(path, bins="5s")
    with pytest.raises(sf.InputError, match="bin: 'soon' is not a length"):
        sf.replay(path, bin="soon")
    with pytest.warns(UserWarning, match="names NOPE"):
        assert [len(table) for table in sf.replay(path, symbols="NOPE")] == [0, 0, 0]


def test_a_users_table_is_left_as_it_was():
    times = pa.array(MIDNIGHT + np.arange(1, 6) * 10**9, pa.timestamp("ns"))
    table = pa.table({"time": times, "price": np.arange(1.0, 6.0), "size": np.ones(5)}).slice(2)
    before = table.to_pydict()
    assert sf.read(table, timezone="Asia/Tokyo")["price"].to_pylist() == [3, 4, 5]
    assert table.to_pydict() == before
