"""Draws results as plots and HTML pages."""
