"""A priori Wannier functions of crystals from modified Hartree-Fock and Kohn-Sham equations."""
