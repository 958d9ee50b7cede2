"""All of the daemon's policy, as synchronous code with no clock, thread or device.

`board.Board` is the entry point. docs/architecture.md describes the modules and defines the terms.
"""
