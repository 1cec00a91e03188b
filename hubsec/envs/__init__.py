"""Gymnasium environments, and the definitions that they are built from."""
