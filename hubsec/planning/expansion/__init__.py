"""Tri-level expansion: investment, operation and recovery (Moshkelgosha et al. 2026)."""
