"""Checks that the readings answer an active defence's secret commands."""
