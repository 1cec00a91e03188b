"""Peer-to-peer sharing between islanded microgrids (Mehri Arsoon et al. 2023)."""
