"""The Wannier-Roothaan-Hall equations at a fixed Fock matrix."""
