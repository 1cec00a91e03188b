"""What to build: sizing, hardening, sharing and expansion."""
