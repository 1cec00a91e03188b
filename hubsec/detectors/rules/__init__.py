"""Stopping rules that need no environment to learn in."""
