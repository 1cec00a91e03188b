"""What exists: validated, immutable descriptions of energy systems and their readings."""
