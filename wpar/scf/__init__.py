"""The self-consistent cycle and the growth of the mesh."""
