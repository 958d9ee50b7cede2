"""Draws the timing diagram. The entry point is `svg.render`."""
