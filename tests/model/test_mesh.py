"""Lattice geometry and the mesh's transforms against brute force, on seeded random lattices."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wpar.model.blocks import LatticeBlocks
from wpar.model.cluster import cluster_cells
from wpar.model.crystal import Crystal
from wpar.model.lattice import cells_within, nearest_images, padded
from wpar.model.mesh import Mesh

divisions = st.lists(st.integers(1, 5), min_size=1, max_size=3).map(tuple)
seeds = st.integers(0, 10**6)


def skewed(random, dimension):
    """A well-shaped lattice, and the same one in sheared rows."""
    rows = (4 * np.eye(3) + random.uniform(-1, 1, (3, 3)))[:dimension]
    shear = np.tril(random.integers(-4, 5, (dimension, dimension)), -1) + np.eye(dimension)
    return rows, shear @ rows


def box(rows, reach):
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(rows)))) @ rows


@settings(max_examples=30)
@given(seeds, st.integers(1, 3))
def test_nearest_images_and_balls_of_a_skewed_lattice(seed, dimension):
    random = np.random.default_rng(seed)
    rows, sheared = skewed(random, dimension)
    vectors, translations = random.uniform(-6, 6, (5, 3)), box(rows, 7)
    index, cells, weights = nearest_images(sheared, vectors)
    least = np.linalg.norm(vectors[:, None] + translations, axis=2).min(axis=1)
    assert np.linalg.norm(vectors[index] + cells @ padded(sheared), axis=1) == pytest.approx(least[index])
    assert np.bincount(index, weights) == pytest.approx(1.0)
    assert len(cells_within(sheared, 9.0)) == (np.linalg.norm(translations, axis=1) <= 9.0).sum()


@settings(max_examples=30)
@given(seeds, divisions)
def test_transforms_are_the_fourier_sums(seed, divisions):
    mesh = Mesh(divisions)
    values = np.random.default_rng(seed).normal(size=(mesh.size, 2, 2))
    assert mesh.operator_to_k(values) == pytest.approx(LatticeBlocks(mesh.cells, values).at(mesh.kpoints))
    assert mesh.orbitals_from_k(mesh.orbitals_to_k(values)) == pytest.approx(values)
    assert mesh.weights @ mesh.operator_to_k(values).real[:, 0, 1] == pytest.approx(values[0, 0, 1])


@settings(max_examples=20)
@given(seeds, divisions)
def test_folding_undoes_unfolding(seed, divisions):
    random, mesh = np.random.default_rng(seed), Mesh(divisions)
    crystal = Crystal(skewed(random, len(divisions))[1], np.array([1, 1]), random.uniform(-9, 9, (2, 3)))
    values = random.normal(size=(mesh.size, 3, 3))
    assert mesh.fold(mesh.unfold(values, crystal, np.array([0, 0, 1]))) == pytest.approx(values)


def test_the_shells_of_the_face_centred_lattice():
    crystal = Crystal(1.0 - np.eye(3), np.array([2]), np.zeros((1, 3)))
    counts = [len(cluster_cells(crystal, shells)) for shells in range(7)]
    assert np.diff(counts).tolist() == [12, 6, 24, 12, 24, 8]
