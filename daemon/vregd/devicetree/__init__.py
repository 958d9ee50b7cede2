"""Converts a device tree to a configuration for `vregctl import`. The daemon never imports this."""
