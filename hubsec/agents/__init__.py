"""Detectors and attackers that are learned in the environments."""
