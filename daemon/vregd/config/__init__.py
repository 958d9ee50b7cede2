"""Turns TOML files into a frozen, validated board description. Start with `loader`."""
