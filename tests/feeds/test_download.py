import gzip
import hashlib
import io
import json
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from helpers import cli, cli_json, refusal
from live_rig import in_background
from streamfilter.feeds import download

DAY = "/data/spot/daily/trades/BTCUSDT/BTCUSDT-trades-2024-01-0{}.zip"


def day_of_binance(day, price=1.5):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        rows = (
            f"{day * 1000 + n},{price},1,1,{1704067200000 + (day - 1) * 86_400_000 + n},True,True\n" for n in range(500)
        )
        archive.writestr(zipfile.ZipInfo(f"BTCUSDT-trades-2024-01-0{day}.csv"), "".join(rows))
    content = buffer.getvalue()
    return {
        DAY.format(day): content,
        DAY.format(day) + ".CHECKSUM": f"{hashlib.sha256(content).hexdigest()}  x.zip\n".encode(),
    }


@contextmanager
def archive(files, faults=()):
    """Each request for a file meets the next of the faults: a status, "cut", or "no ranges"."""
    asked, faults = [], list(faults)

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body, fault, start = files.get(self.path), None, int((self.headers["Range"] or "bytes=0-")[6:-1])
            if body and not self.path.endswith("CHECKSUM"):
                asked.append(start)
                fault = faults.pop(0) if faults else None
            if body is None or isinstance(fault, int) or start >= len(body):
                return self.send_error(404 if body is None else fault or 416)
            start *= fault != "no ranges"
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", len(body) - start)
            self.end_headers()
            self.wfile.write(body[start : start + 5000 if fault == "cut" else None])

    with in_background(server := HTTPServer(("127.0.0.1", 0), Handler)):
        yield ["--url", f"http://127.0.0.1:{server.server_port}"], asked


@pytest.fixture
def flags(tmp_path, monkeypatch):
    monkeypatch.setattr(download, "_FIRST_PAUSE", 0.01)
    return ["download", "--symbols", "btcusdt", "--from", "2024-01-01", "--out", tmp_path]


def test_days_are_fetched_once_replayed_and_fetched_again_when_reissued(flags, tmp_path):
    with archive(files := day_of_binance(1) | day_of_binance(3)) as (url, asked):
        done = cli(*flags, *url, "--to", "2024-01-03")
        assert (done.exit_code, "lacks BTCUSDT-trades-2024-01-02.zip" in done.stderr) == (0, True)
        assert cli_json("inspect", tmp_path)["symbols"]["BTCUSDT"]["trades"] == 1000
        files |= day_of_binance(3, price=2.5)
        outcomes = json.loads(cli(*flags, *url, "--to", "2024-01-03", "--json").stdout)
        assert ({key: len(paths) for key, paths in outcomes.items()}, len(asked)) == (
            {"fetched": 1, "present": 1, "missing": 1, "unchecked": 0},
            3,
        )
        assert "has none of these" in refusal(*flags, *url, "--kind", "aggTrades")
    assert (tmp_path / "binance/BTCUSDT-trades-2024-01-03.zip").read_bytes() == files[DAY.format(3)]


def test_a_cut_download_goes_on_from_where_it_was_even_in_another_run(flags, tmp_path):
    with archive(files := day_of_binance(1), ["cut", *[503] * 5, "cut", "no ranges"]) as (url, asked):
        done = cli(*flags, *url)
        assert (done.exit_code, "status 503" in done.stderr, list(tmp_path.glob("binance/[!.]*"))) == (1, True, [])
        assert cli(*flags, *url).exit_code == 0
    assert asked == [0, *[5000] * 6, 10_000]
    assert [path.read_bytes() for path in (tmp_path / "binance").iterdir()] == [files[DAY.format(1)]]


def test_a_file_that_fails_its_checksum_is_never_kept(flags, tmp_path):
    with archive(day_of_binance(1) | {DAY.format(1): day_of_binance(1, 9.5)[DAY.format(1)]}) as (url, _):
        done = cli(*flags, *url)
    assert (done.exit_code, "does not match its checksum" in done.stderr, list(tmp_path.glob("*/*"))) == (1, True, [])


def test_bybit_has_no_checksums_so_the_archives_own_is_used(flags, tmp_path):
    content = gzip.compress(b"id,timestamp,price,volume,side\n1,1704067200000,1.5,1,buy\n")
    (tmp_path / "bybit-spot").mkdir()
    (tmp_path / "bybit-spot/.BTCUSDT_2024-01-01.csv.gz.part").write_bytes(b"of an earlier issue")
    files = {
        "/spot/BTCUSDT/BTCUSDT_2024-01-01.csv.gz": content,
        "/trading/BTCUSDT/BTCUSDT2024-01-01.csv.gz": content[:-3],
    }
    with archive(files) as (url, _):
        assert "no published checksum" in cli(*flags, *url, "--feed", "bybit-spot").stdout
        assert "not a whole archive" in cli(*flags, *url, "--feed", "bybit").stderr
        assert "is not a symbol" in refusal(*flags, *url, "--symbols", "../x")
    assert cli_json("inspect", tmp_path)["trades"] == 1
