"""aiohttp around the core: sockets, clocks and timers live here, and decisions do not."""
