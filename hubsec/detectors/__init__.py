"""The detector contract, residual models, and the rules that need no environment to learn in."""
