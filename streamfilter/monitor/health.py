"""The daemon's own health as metrics."""

from collections.abc import Iterator
from typing import Any

from prometheus_client.core import HistogramMetricFamily

from streamfilter import __version__
from streamfilter.monitor.families import Family, counter, gauge

# By a feed's key in the state.
_FEED = (
    (gauge, "connected", "1 while the feed's socket is open."),
    (gauge, "overloaded", "1 while the feed sends faster than it is read."),
    (gauge, "backlog_bytes", "Received from the feed and not yet read."),
    (counter, "overloads", "Times that the feed has become overloaded."),
    (counter, "reconnects", "Attempts to connect after the first."),
    (counter, "mute_connections", "Connections that were given up for bringing no trade."),
    (counter, "malformed_frames", "Frames that could not be read."),
    (counter, "oversized_frames", "Those of them that were too long."),
    (counter, "gaps", "Jumps in a symbol's trade ids."),
    (counter, "missed_trades", "Trades that those jumps left out."),
    (counter, "recovered_trades", "Missed trades fetched over REST."),
)
_JOURNAL = (
    (gauge, "healthy", "journal_healthy", "0 while the journal cannot be written, and trades wait for it."),
    (gauge, "bytes", "state_bytes", "Size of the journal and the checkpoints."),
    (gauge, "checkpointed", "checkpoint_timestamp_seconds", "When the state was last checkpointed; 0 if never."),
    (counter, "write_errors", "journal_write_errors", "Failed attempts to write the journal."),
    (counter, "archive_errors", "journal_archive_errors", "Failed attempts to compact, checkpoint or prune."),
    (counter, "torn_tails", "journal_torn_tails", "Segments found to end in part of a record."),
    (counter, "damaged_records", "journal_damaged_records", "Stretches of the journal that could not be read."),
    (counter, "damaged_checkpoints", "damaged_checkpoints", "Checkpoints passed over for an earlier one."),
)


def health_families(state: dict[str, Any]) -> Iterator[Family]:
    feeds, queue, refits, latency = (state[key] for key in ("feeds", "queue", "refits", "latency"))
    yield gauge("build_info", "The running release.", ["version"], [(__version__, 1)])
    labels = ["feed"] if any(feeds) else []
    for kind, key, description in _FEED:
        samples = [(name, feed[key]) if labels else (feed[key],) for name, feed in feeds.items()]
        yield kind(f"feed_{key}", description, labels, samples)
    for kind, key, name, description in _JOURNAL if state["journal"] else ():
        yield kind(name, description, [], [(state["journal"][key],)])
    yield gauge("queued_trades", "Trades that wait for the journal or the filters.", [], [(queue["trades"],)])
    yield counter("queue_dropped_trades", "Trades that found the queue full.", [], [(queue["dropped"],)])
    yield counter("dropped_log_lines", "Lines that stderr did not take in time.", [], [(queue["dropped_logs"],)])
    description, sample = (
        "From a trade's timestamp to its effect on the state.",
        (list(latency["buckets"].items()), latency["sum"]),
    )
    yield Family(HistogramMetricFamily, "trade_latency_seconds", description, [], [sample])
    yield counter("refits", "Fits of a stream, by what came of them.", ["outcome"], refits["outcomes"].items())
    yield gauge("refit_running", "1 while a fit runs.", [], [(refits["running"],)])
    yield gauge("parameters_version", "Rises with each change of parameters.", [], [(refits["version"],)])
    yield counter("config_reloads", "Reloads on SIGHUP.", ["outcome"], state["reloads"].items())
