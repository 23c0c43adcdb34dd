"""The plain data that all share: trades, time, calendars, errors and settings."""
