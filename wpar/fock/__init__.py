"""The terms of the Fock matrix as lattice sums."""
