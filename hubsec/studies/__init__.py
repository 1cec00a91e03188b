"""Studies: TOML files that say what to run, turned into tables."""
