"""Trades and rows over NATS JetStream."""
