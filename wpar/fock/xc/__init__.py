"""The semi-local Kohn-Sham term: functionals, the integration grid and V_xc(g)."""
