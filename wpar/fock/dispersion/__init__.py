"""Grimme's dispersion corrections, which depend on the nuclei alone."""
