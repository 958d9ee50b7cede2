"""From a device tree to a configuration, for `vregctl import`. The daemon never loads this."""
