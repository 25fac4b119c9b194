"""Small moves and strains of a crystal, to hold derivatives against finite differences."""

from dataclasses import replace

import numpy as np

from wpar.fock.derivatives import Derivatives


def symmetric_move(crystal, group, seed=0):
    """Random displacements and a random strain that keep the group."""
    random, rotations = np.random.default_rng(seed), group.rotations
    steps, strain = random.normal(size=crystal.positions.shape), 0.3 * random.normal(size=(3, 3))
    steps = np.mean(
        [steps[atoms] @ turn for atoms, turn in zip(group.atom_maps, rotations, strict=True)], axis=0
    )
    return Derivatives(steps, np.mean(rotations @ (strain + strain.T) @ rotations.swapaxes(1, 2), axis=0))


def moved(crystal, move, step):
    stretch = np.eye(3) + step * move.strain
    positions = crystal.positions @ stretch + step * move.gradient
    return replace(crystal, lattice=crystal.lattice @ stretch, positions=positions)


def slope(derivatives, move):
    return np.vdot(derivatives.gradient, move.gradient) + np.vdot(derivatives.strain, move.strain)


def difference(energy_of, crystal, move, step):
    return (energy_of(moved(crystal, move, step)) - energy_of(moved(crystal, move, -step))) / (2 * step)
