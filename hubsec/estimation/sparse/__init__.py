"""The state estimator of a large plant, whose cost grows in step with its number of meters."""
