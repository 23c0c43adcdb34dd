"""Trades that `streamfilter collect`, or any program, has published to NATS JetStream."""

from streamfilter.feeds.venue import Venue


class Broker(Venue):
    name, example, spelling, most_symbols = "nats", "BTCUSDT", r".{1,100}", 20_000
    url = "nats://127.0.0.1:4222"
    keeps_case = True
