"""Tests of each meter by itself: frozen, replayed, quiet, silent or out of range."""
