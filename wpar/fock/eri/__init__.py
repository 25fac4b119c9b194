"""Two-electron integrals, a pack of shell quartets at a time."""
