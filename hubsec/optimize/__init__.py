"""Numerical methods that know nothing of energy."""
