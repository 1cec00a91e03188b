"""A plant whose operator probes it with secret commands."""
