"""The timing diagram. `svg.render` is the way in."""
