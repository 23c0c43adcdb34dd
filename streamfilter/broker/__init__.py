"""NATS JetStream between processes: collectors publish trades, daemons take shards of them and publish rows."""
