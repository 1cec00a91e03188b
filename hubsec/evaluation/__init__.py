"""Trials, metrics and studies."""
