"""Watching a live feed."""
