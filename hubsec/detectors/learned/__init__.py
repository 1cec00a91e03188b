"""A residual model learned from attack-free history, for plants without a case."""
