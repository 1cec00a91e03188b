"""The parts of an exported data set, and of the scoring of alarms on it."""
