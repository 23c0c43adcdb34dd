"""Where venues publish their daily files of trades."""

from streamfilter.feeds.download import Archive

_BINANCE, _BYBIT = "https://data.binance.vision", "https://public.bybit.com"
_DAILY, _KINDS = "daily/{kind}/{symbol}/{symbol}-{kind}-{day}.zip", ("trades", "aggTrades")

binance_spot = Archive(_BINANCE, f"data/spot/{_DAILY}", _KINDS, has_checksums=True)
binance_usdm = Archive(_BINANCE, f"data/futures/um/{_DAILY}", _KINDS, has_checksums=True)
bybit_contracts = Archive(_BYBIT, "trading/{symbol}/{symbol}{day}.csv.gz", ("trades",), has_checksums=False)
bybit_spot = Archive(_BYBIT, "spot/{symbol}/{symbol}_{day}.csv.gz", ("trades",), has_checksums=False)
