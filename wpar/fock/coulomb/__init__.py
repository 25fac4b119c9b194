"""Electrostatics of electrons and nuclei by Ewald summation, in one, two or three dimensions."""
