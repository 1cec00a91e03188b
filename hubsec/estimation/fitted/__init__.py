"""The case's equations, fitted to a plant's history. It needs no schedule."""
