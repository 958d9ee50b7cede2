"""All of the daemon's policy, as synchronous code with no clock, thread or device.

`board.Board` is the way in, and docs/architecture.md is the map.
"""
