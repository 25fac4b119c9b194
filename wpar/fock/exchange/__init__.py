"""Exact exchange as an extended lattice sum."""
