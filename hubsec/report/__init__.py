"""Plots, HTML pages, and the jobs that end in one."""
