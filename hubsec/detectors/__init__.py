"""The detector contract, its residual models and its stopping rules."""
