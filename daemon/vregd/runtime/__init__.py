"""Carries out the core's orders, and tells it what has happened. Nothing here decides anything."""
