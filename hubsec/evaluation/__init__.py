"""Trials on the test bed: metrics, contests and data sets."""
