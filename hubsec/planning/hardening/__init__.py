"""Encrypting a site's units against an attacker who opens breakers."""
