"""Properties of a converged solution."""
