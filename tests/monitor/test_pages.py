"""The live page and the report in a real browser, and the fit's figure."""

import json
import re
import subprocess
from contextlib import contextmanager

import matplotlib
import numpy as np
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from playwright.sync_api import expect, sync_playwright

import streamfilter as sf
from helpers import REPLAY_DATA, cli, cli_json, read_rows, refusal
from live_rig import PATIENCE, THEN, DaemonProcess
from streamfilter.monitor.report import report_of

HOSTILE = "</script><script>alert(1)</script>"
PHONE = {"width": 390, "height": 800}
expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture
def opened(program):
    @contextmanager
    def open_page(url):
        """Whatever the page does, it may raise no error or dialog, and fetch nothing from elsewhere."""
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(
                executable_path=program("chromium"), args=["--disable-background-networking"]
            )
            page, faults = browser.new_page(), []
            page.on("pageerror", lambda error: faults.append(error))
            page.on("dialog", lambda dialog: faults.append(dialog.dismiss()))
            page.on("console", lambda message: "net::" in message.text or faults.append(message.text))
            page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
            page.goto(url)
            yield page
            browser.close()
        assert not faults

    return open_page


def fits_a_phone(page):
    page.set_viewport_size(PHONE)
    page.wait_for_timeout(300)
    return page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_the_live_page_with_500_symbols(opened):
    def trade(symbol, numbers):
        rows = ({"time": THEN + 1000 * n, "symbol": symbol, "price": 100 + n % 3, "size": 1} for n in numbers)
        daemon.process.stdin.write("".join(json.dumps(row) + "\n" for row in rows))
        daemon.process.stdin.flush()

    symbols = ",".join([HOSTILE, *(f"S{n}" for n in range(499))])
    flags = "--feed", "stdin", "--symbols", symbols, "--tick", 1, "--bin", "5s", "--horizons", "5m,close"
    with DaemonProcess("run", *flags, stdin=subprocess.PIPE) as daemon:
        trade(HOSTILE, range(30))
        trade("S7", range(10))
        with opened(daemon.url) as page:
            rows = page.locator("#symbols tbody tr:visible")
            expect(rows).to_have_count(500)
            page.get_by_role("button", name="trades").click()
            expect(rows.first.locator("td").first).to_have_text(HOSTILE)
            trade("S7", range(10, 90))
            expect(rows.first).to_contain_text("S7")  # pushed, and sorted again
            rows.nth(1).click()
            expect(page.locator("#detail h2")).to_contain_text(HOSTILE)
            expect(page.locator("#detail svg:has(path.band)")).to_have_count(2)  # a pause in the points splits a band
            expect(page.locator("#detail figcaption").nth(5)).to_have_text("PIT of durations n = 29")
            expect(page.locator(".outlook p")).to_have_text(re.compile(r"[\d,.]+% a year.*provisional"))
            expect(page.locator(".outlook td:first-child")).to_have_text(["5m", "close"])
            expect(page.locator("#symbols tr.early")).to_have_count(500)
            page.reload()
            page.wait_for_function("() => shown?.points.length > 1 && chosen.startsWith('</script>')")
            page.get_by_label("Filter symbols").fill("s49")
            expect(rows).to_have_count(10)
            light = page.evaluate("getComputedStyle(document.body).backgroundColor")
            page.emulate_media(color_scheme="dark")
            assert (page.evaluate("getComputedStyle(document.body).backgroundColor") != light, fits_a_phone(page)) == (
                True,
                True,
            )
            daemon.process.stdin.close()
            daemon.process.stdin = None
            expect(page.locator("#detail h2")).to_contain_text("feed down")
            daemon.process.kill()
            expect(page.locator("#status")).to_contain_text("no connection")


def test_the_reports_of_a_replay_and_of_a_fit(opened, tmp_path):
    (path := tmp_path / "t.csv").write_text((REPLAY_DATA / "two_symbols.csv").read_text().replace("CSV01", HOSTILE))
    flags = "--false-alarms", 1000, "--bin", "5s", "--horizons", "1m,close,5m"
    account = cli_json("replay", path, "--out", tmp_path / "rows", *flags)
    assert cli("report", tmp_path / "rows", "--out", tmp_path / "r.html").exit_code == 0
    data, rows = report_of(tmp_path / "rows"), read_rows(tmp_path / "rows")
    for stream, figures in data["symbols"][0]["streams"].items():
        score = account["symbols"][HOSTILE]["streams"][stream]
        assert (figures["rows"], figures["variance"]) == (score["rows"], pytest.approx(score["pearson_variance"]))
    assert data["moments"][0]["surprise"] == max(
        pc.max(x.filter(~pc.field("warmup"))["surprise"]).as_py() for x in rows.values()
    )
    outlook = data["symbols"][0]["outlook"]
    forecasts = pq.read_table(tmp_path / "rows/forecasts.parquet").to_pandas()
    forecasts = forecasts[(forecasts.symbol == HOSTILE) & (forecasts.horizon == 300)]
    realised = forecasts.bin_volume.rolling(60).sum().shift(-60)
    assert np.array(outlook["path"])[:, [2, 3, 6]] == pytest.approx(
        np.array([100 * forecasts.volatility_annualised, forecasts.volume, realised]).T, rel=5e-4, nan_ok=True
    )
    with opened((tmp_path / "r.html").as_uri()) as page:
        expect(page.locator("h2").nth(3)).to_have_text(HOSTILE)
        expect(page.locator("svg")).to_have_count(18)
        ratio = np.sqrt(np.mean(forecasts.volatility_annualised**2))
        expect(page.locator(".outlook p").first).to_have_text(re.compile(f"{100 * ratio:.3g}% a year.*provisional"))
        expect(page.locator(".outlook").first.locator("td:first-child")).to_have_text(["1m", "close", "5m"])
        expect(page.locator("main")).to_contain_text(f"{account['events']['burst']} burst")
        assert (page.locator("line.flag").count() > 0, "sigma" in page.inner_text("main"), fits_a_phone(page)) == (
            True,
        ) * 3

    (tmp_path / "rows/forecasts.parquet").unlink()  # as release 0.1 left a folder
    assert report_of(tmp_path / "rows")["symbols"][0]["outlook"]["last"] == {}

    cli_json("fit", path, "--out", tmp_path / "p.json", "--session", "00:00-00:16")
    assert cli("report", tmp_path / "p.json", "--out", tmp_path / "r.html").exit_code == 0
    with opened((tmp_path / "r.html").as_uri()) as page:
        expect(page.locator("h2").nth(1)).to_have_text(HOSTILE)
        expect(page.locator("main")).to_contain_text("±")
    assert "has no durations.parquet" in refusal("report", tmp_path, "--out", tmp_path / "r.html")


def test_a_report_of_no_rows_is_a_page_too(opened, tmp_path):
    (tmp_path / "t.csv").write_text("time,symbol,price,size\n")
    cli_json("replay", tmp_path / "t.csv", "--out", tmp_path)
    cli("report", tmp_path, "--out", tmp_path / "r.html")
    with opened((tmp_path / "r.html").as_uri()) as page:
        expect(page.locator("main")).to_contain_text("0 rows in 0 symbols")


def test_a_fit_plots_its_own_smoothed_state(tmp_path):
    matplotlib.use("agg")
    fit = sf.SCD.fit(sf.SCD(0.0, 0.95, 0.2, 1.0).simulate(600, seed=1))
    (figure := fit.plot()).savefig(tmp_path / "fit.png")
    assert np.array_equal(figure.axes[1].lines[0].get_ydata(), fit.smooth().state_mean)
    counts = np.random.default_rng(0).poisson(np.exp(2 + np.sin(np.arange(200) / 9))[:, None], (200, 3))
    assert len(sf.FactorCounts.fit(counts).plot().axes[1].lines) == 3
