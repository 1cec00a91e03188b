"""What to build at one site, for outages and for cyber-attacks."""
