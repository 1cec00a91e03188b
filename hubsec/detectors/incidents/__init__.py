"""Incidents: alarms grouped by their cause, with a kind, suspects and a size."""
