"""The `neural` detector: one small network that reads every meter and its neighbours."""
