"""The shell around the engine for live feeds: one asyncio loop for the socket, the clock and HTTP."""
