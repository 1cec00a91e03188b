"""What to build at one site, so that it rides through outages."""
