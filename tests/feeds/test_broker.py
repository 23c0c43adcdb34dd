"""Collectors, daemons and a real NATS server."""

import asyncio
import json
import re
import signal
import subprocess
import threading
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import nats
import numpy as np
import pytest

from helpers import COMMAND, cli, cli_json, read_rows, refusal
from live_rig import PATIENCE, THEN, DaemonProcess, DaemonThread, eventually, frame
from streamfilter.feeds.config import Shard
from streamfilter.storage.journal.entries import Faults, Fills, Position
from streamfilter.storage.journal.records import read_log

SYMBOLS = ["A", "B", "C.D *>", "E", "F", "G"]


class Broker:
    def __init__(self, program, folder, *flags):
        self._command, self.port = [program, "--jetstream", "--store_dir", folder, "--addr", "127.0.0.1", *flags], -1
        self.start()

    def start(self):
        self.process = subprocess.Popen([*self._command, "--port", str(self.port)], stderr=subprocess.PIPE, text=True)
        self.port = next(int(line.rpartition(":")[2]) for line in self.process.stderr if "client connections" in line)
        self.url = f"nats://127.0.0.1:{self.port}"

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def use(self, work):
        async def run():
            client = await nats.connect(self.url)
            try:
                return await work(client.jetstream())
            finally:
                await client.close()

        return asyncio.run(run())

    def publish(self, *lines):
        text = b"\n".join(line if isinstance(line, bytes) else json.dumps(line).encode() for line in lines)
        self.use(lambda js: js.publish("streamfilter.trades.1", text))

    def messages(self, stream):
        async def read(js):
            last = (await js.stream_info(stream)).state.last_seq
            return [await js.get_msg(stream, number) for number in range(1, last + 1)]

        return self.use(read)


@pytest.fixture
def broker(program, tmp_path):
    yield (running := Broker(program("nats-server"), tmp_path / "broker"))
    running.kill()


@contextmanager
def collector(broker, *flags):
    command = [COMMAND, "collect", "--to", broker.url, *map(str, flags)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def daemon_of(broker, *flags, symbols=SYMBOLS, start=DaemonThread):
    return start("--feed", "nats", "--url", broker.url, "--symbols", ",".join(symbols), *flags)


def trade(number, symbol="A"):
    """Without an id, and in pairs that share a time: nothing but the broker's numbers could tell a repeat."""
    return {"symbol": symbol, "time": (THEN + number // 2 * 10) * 10**6, "price": 100 + number % 7, "size": 1}


def test_killing_daemons_and_the_broker_under_load_loses_and_doubles_no_trade(broker, tmp_path):
    sent, enough = Counter(), threading.Event()

    def feed(pipe):
        while not enough.wait(0.01):
            for symbol in SYMBOLS * 8:
                print(json.dumps(trade(sent[symbol], symbol)), file=pipe)
                sent[symbol] += 1
            pipe.flush()
        pipe.close()

    def start(shard):
        flags = "--shard", f"{shard}/2", "--state", tmp_path / str(shard), "--checkpoint-every", ("2s", "1h")[shard - 1]
        return stack.enter_context(
            daemon_of(broker, *flags, "--refit-every", "never", "--tick", 1, start=partial(DaemonProcess, "run"))
        )

    def goes_on(daemon):
        before = daemon.state()["trades"]
        eventually(lambda: daemon.state()["trades"] > before + 500)

    with ExitStack() as stack:
        daemons = {shard: start(shard) for shard in (1, 2)}
        eventually(lambda: all(daemon.get("/readyz")[0] == 200 for daemon in daemons.values()))
        source = stack.enter_context(
            collector(broker, "--feed", "stdin", "--symbols", ",".join(SYMBOLS), "--shards", 2)
        )
        threading.Thread(target=feed, args=[source.stdin], daemon=True).start()
        stack.callback(enough.set)
        for victims in ([1], ["broker"], [2, "broker"], ["broker"], [1]):
            for daemon in daemons.values():
                goes_on(daemon)
            for victim in victims:
                (broker if victim == "broker" else daemons[victim].process).kill()
            for victim in victims:
                broker.start() if victim == "broker" else daemons.update({victim: start(victim)})
        enough.set()
        assert (source.wait(PATIENCE), f"{sent.total()} trades are published" in source.stderr.read()) == (0, True)
        for shard, daemon in daemons.items():
            own = {symbol: count for symbol, count in sent.items() if Shard.holding(symbol, 2).number == shard}
            live = daemon.wait_for_trades(sum(own.values()))
            daemon.stop(signal.SIGTERM)
            for account in (live, cli_json("replay", tmp_path / str(shard))):
                assert ({name: entry["trades"] for name, entry in account["symbols"].items()}, account["dropped"]) == (
                    own,
                    {},
                )
                # No restart has cost even a duration.
                assert [account["symbols"][name]["observations"]["durations"] for name in own] == [
                    n // 2 - 1 for n in own.values()
                ]


def test_a_message_is_acknowledged_only_once_the_journal_has_it(broker, tmp_path):
    def acknowledged():
        (consumer,) = broker.use(lambda js: js.consumers_info("STREAMFILTER_TRADES"))
        return consumer.ack_floor.stream_seq, consumer.num_ack_pending

    with daemon_of(broker, "--state", tmp_path / "state", "--checkpoint-every", "1s") as daemon:
        eventually(lambda: daemon.get("/readyz")[0] == 200)
        broker.publish(trade(0))
        eventually(lambda: acknowledged() == (1, 0) and not list((tmp_path / "state/journal").glob("*.log")))
        (tmp_path / "state/journal").rename(tmp_path / "away")
        broker.publish(trade(2))
        eventually(lambda: daemon.metric("journal_healthy") == 0)
        assert (acknowledged(), daemon.state()["trades"]) == ((1, 1), 1)
        (tmp_path / "away").rename(tmp_path / "state/journal")
        eventually(lambda: acknowledged() == (2, 0))
        assert daemon.state()["trades"] == 2


def test_a_venues_trades_go_through_a_collector_and_their_rows_come_back_as_in_the_journal(broker, venue, tmp_path):
    waits = np.random.default_rng(0).integers(1, 300, 400)
    flags = "--state", tmp_path / "state", "--rows-to", broker.url, "--tick", "0.01"
    with (
        daemon_of(broker, *flags, symbols=["x.BTCUSDT"]) as daemon,
        collector(broker, "--symbols", "BTCUSDT", "--url", venue.url, "--prefix", "x.") as source,
    ):
        for first in (0, 200):
            connection = venue.accept()
            for number in range(first, first + 200):
                connection.send(frame(number, THEN + waits[: number + 1].sum()))
            daemon.wait_for_trades(first + 200)
            connection.close()
            broker.kill()
            broker.start()
        # The venue's outage is missing data, and the broker's is none.
        eventually(
            lambda: (
                daemon.metric("sink_rows_total") == sum(daemon.state()["symbols"]["x.BTCUSDT"]["observations"].values())
            )
        )
        assert daemon.state()["symbols"]["x.BTCUSDT"]["observations"]["durations"] == 398
        source.terminate()
        assert (source.wait(PATIENCE), "Traceback" in source.stderr.read()) == (0, False)
        daemon.stop()
    messages = [
        each
        for each in broker.messages("STREAMFILTER_ROWS")
        if each.subject == "streamfilter.rows.durations.x%2EBTCUSDT"
    ]
    cli_json("replay", tmp_path / "state", "--out", tmp_path / "rows")
    published = [json.loads(line)["logscore"] for message in messages for line in message.data.splitlines()]
    assert published == read_rows(tmp_path / "rows")["durations"]["logscore"].to_pylist()


def test_bad_lines_are_counted_and_trades_that_the_broker_has_lost_are_missing_data(broker, tmp_path):
    with daemon_of(broker, "--state", tmp_path / "state") as daemon:
        eventually(lambda: daemon.get("/readyz")[0] == 200)
        future = trade(0) | {"time": time.time_ns() + 10**12}
        broker.publish(trade(0), b"{", b"\xff", trade(2, "Z"), future, trade(2) | {"price": None}, trade(4))
        state = daemon.wait_for_trades(5)
        assert state["dropped"] == {"unknown_symbol": 1, "invalid_time": 1, "invalid_price": 1}
        assert (state["trades"], state["feed"]["malformed_frames"]) == (2, 2)
    broker.publish(trade(6))
    broker.use(lambda js: js.purge_stream("STREAMFILTER_TRADES"))
    broker.publish(trade(8), trade(10))
    with daemon_of(broker, "--state", tmp_path / "state") as daemon:
        state = daemon.wait_for_trades(7)
        assert (state["trades"], state["symbols"]["A"]["observations"]["durations"], state["feed"]["gaps"]) == (4, 2, 1)


def test_a_wrong_number_of_shards_or_a_wrong_password_ends_the_command(broker, program, tmp_path):
    def failure(url, *flags):
        command = [COMMAND, "collect", "--feed", "stdin", "--symbols", "A", "--to", url, *flags]
        done = subprocess.run(command, input="", capture_output=True, text=True, timeout=PATIENCE)
        return done.returncode, done.stderr

    assert failure(broker.url, "--shards", "3")[0] == 0
    code, text = failure(broker.url)
    assert (code, "in 3 shards, not 1" in text) == (2, True)
    locked = Broker(program("nats-server"), tmp_path / "locked", "--user", "me", "--pass", "right")
    try:
        code, text = failure(locked.url.replace("//", "//me:wrong@"))
        assert (code, "refuses the user" in text, "wrong" in text) == (2, True, False)
        assert failure(locked.url.replace("//", "//me:right@"))[0] == 0
    finally:
        locked.kill()


def test_a_configuration_names_a_shard(tmp_path):
    text = 'rows_to = "nats://127.0.0.1:1"\n[[feed]]\nvenue = "nats"\nshard = "2/2"\nsymbols = ["A", "B", "E", "F"]\n'
    (tmp_path / "c.toml").write_text(text)
    assert re.search("Feed nats: (.*)", cli("check", tmp_path / "c.toml").stdout)[1].strip() == "A, B"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--feed nats --symbols A --shard 3/2", "not a shard"),
        ("--feed nats --symbols A --shard 1/2", "none of the symbols"),
        ("--symbols A --shard 1/2", "belongs to the feed nats"),
        ("--feed nats --symbols A --url ws://127.0.0.1:1", "nats:// or tls://"),
        ("--symbols A --url nats://127.0.0.1:1", "ws:// or wss://"),
        ("--symbols A --rows-to http://127.0.0.1:1", "nats:// or tls://"),
    ],
)
def test_options_that_clash_are_refused(options, cause):
    assert cause in refusal("run", *options.split())


def test_a_journal_of_version_2_opens():
    path = Path(__file__).parents[1] / "fixtures" / "journal-v2.log"
    assert list(read_log(path, path.read_bytes(), Faults.none())) == [
        Fills([("A", 10**18, 100.0, 1.0, 7, 0)]),
        Position("nats 1/2", "abc", 42),
    ]
