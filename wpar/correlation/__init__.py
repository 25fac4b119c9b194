"""Electron correlation in the infinite crystal: MP2, embedded Hamiltonians and increments."""
