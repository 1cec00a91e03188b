"""Train, detect and watch on real data."""
